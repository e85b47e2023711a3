import { markAs } from '../../core/classification/classification';
import { TransactionError } from '../../core/errors';

/** A table of the outbox or the inbox is missing, out of reach, or unable to keep what it is given. */
export class OutboxConfigurationError extends TransactionError {
  override readonly name = 'OutboxConfigurationError';
  readonly code = 'OUTBOX_CONFIGURATION';
}

/** A message has used up its attempts, or is undeliverable. It holds up its key until it is replayed or discarded. */
export class MessageParkedError extends TransactionError {
  override readonly name = 'MessageParkedError';
  readonly code = 'MESSAGE_PARKED';
  readonly messageId: string;

  constructor(messageId: string, attempts: number, cause: unknown) {
    super(
      `The message ${messageId} was parked after attempt ${attempts}, and later messages with its key wait for it. ` +
        'Remove the cause, then call replay() or discard().',
      { cause },
    );
    this.messageId = messageId;
  }
}

/** This is not an `OutboxConfigurationError`, which would end a relay: after a failover, a new connection cures it. */
export function serverIsReadOnly(): Error {
  return markAs(
    'read-only',
    new Error(
      'The connection leads to a read-only server, such as a replica or a former primary, whose rows may be out of ' +
        'date. It was closed, and nothing was changed. If this goes on, point the pool at the primary.',
    ),
  );
}
