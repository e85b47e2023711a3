/** Sends BEGIN and savepoint commands in exchanges of their own, for when they cannot be deferred. */
import { type SavepointAction, savepointCommands } from '../sql/commands';
import type { ProtocolHandler } from './protocol-handler';

/** Sends BEGIN and waits for its reply. */
export async function sendBegin(protocol: ProtocolHandler, text: string): Promise<void> {
  const { watch } = protocol;
  watch.isBeginning = true;
  watch.hasBeginPortal = false;
  await protocol.withReplyTimeout(protocol.send({ text }));
  watch.isBeginning = false;
  watch.isInTransaction = true;
}

/** Sends the commands of a savepoint action, once the client is idle, and waits for their reply. */
export async function sendSavepoint(
  protocol: ProtocolHandler,
  action: SavepointAction,
  name: string,
): Promise<void> {
  const { watch } = protocol;
  // A lent client may have statements under way, and the reply timeout does not apply to those.
  if (!protocol.isIdle) {
    // An idle cursor among them makes way when it sees another statement.
    protocol.submitted++;
    await protocol.whenIdle();
  }
  watch.isOwnCommand = true;
  try {
    await protocol.withReplyTimeout(protocol.send({ text: savepointCommands(action, name).join('; ') }));
  } finally {
    watch.isOwnCommand = false;
  }
}
