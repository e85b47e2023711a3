import { IllegalTransactionStateError } from '../../core/errors';
import { CutShortError, FIRST_REPLY } from './cut-short';
import type { NativeConnection, Packet, QueryCommand } from './driver';
import { isTerminal } from './failures';

/** COM_SET_OPTION, which turns multiple statements on with 0 and off with 1. */
const TURN_ON = Buffer.from([3, 0, 0, 0, 0x1b, 0, 0]);
const TURN_OFF = Buffer.from([3, 0, 0, 0, 0x1b, 1, 0]);

/**
 * Lets the text of `command`, and no other, hold several statements, on a connection that allows only one.
 * Three requests go out in one write: turn them on, the text, and turn them off. If the first fails, the text is
 * one syntax error and none of it runs. `command` keeps the driver's turn until the last is answered, and then
 * `onOff` is called. After any surprise, the driver closes the connection.
 *
 * The text must fit one packet, and must not ask for a local file: the server would read the third request as that.
 */
export function switchAround(command: QueryCommand, native: NativeConnection, onOff: () => void): void {
  const execute = command.execute.bind(command);
  let awaited: 'on' | 'text' | 'off' = 'on';
  let isTextAnswered = false;
  /** How many packets of the text's reply have come. */
  let received = 0;

  const send = (): void => {
    native.stream.cork();
    try {
      native.write(TURN_ON);
      isTextAnswered = execute(undefined, native);
      native.write(TURN_OFF);
    } finally {
      native.stream.uncork();
    }
  };

  const executeBetweenSwitches = (packet: Packet | undefined): boolean => {
    if (!packet) {
      send();
    } else if (awaited === 'text' && isOffReply(packet, received)) {
      throw new CutShortError();
    } else if (awaited !== 'text' && (packet.isError() || packet.sequenceId !== FIRST_REPLY)) {
      throw switchFailed(packet.isError() ? packet.asError('utf8') : undefined);
    } else if (awaited === 'off') {
      process.nextTick(onOff);
      return true;
    } else if (awaited === 'text' && !(isTextAnswered = execute(packet, native))) {
      received += packet.numPackets;
      return false;
    } else {
      awaited = isTextAnswered ? 'off' : 'text';
    }
    native.sequenceId = FIRST_REPLY;
    return false;
  };
  command.execute = executeBetweenSwitches;
}

/** COM_SET_OPTION is answered with an EOF packet, which starts no other reply. */
function isOffReply(packet: Packet, received: number): boolean {
  return packet.sequenceId === FIRST_REPLY && packet.isEOF() && (received === 0 || received % 256 !== 0);
}

function switchFailed(cause: Error | undefined): Error {
  if (cause && isTerminal(cause)) return cause;
  return new IllegalTransactionStateError(
    'The server did not answer COM_SET_OPTION as expected, so the connection was closed. If a proxy is in the ' +
      "way, turn off the adapter's option combineStatements.",
    { cause },
  );
}
