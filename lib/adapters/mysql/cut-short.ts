/**
 * A KILL QUERY that lands between two statements of a text makes the server stop with no last word: its reply
 * promises more results, and none come. Only the answer to a later request shows that the text is over.
 */
import type { NativeConnection, Packet, QueryCommand } from './driver';

/** The server has left the rest of a text unrun, its COMMIT included. */
export class CutShortError extends Error {
  constructor() {
    super(
      'The server stopped between two statements, as it does after KILL QUERY, and ran none of the rest.',
    );
  }
}

/** The sequence number of a reply's first packet, if the request was a single packet. */
export const FIRST_REPLY = 1;

/** Its answer is an error like no other, which a proxy has to fetch from the server. */
const PROBE_ERRNO = 31_317;
const PROBE = Buffer.from(`\0\0\0\0\x03SIGNAL SQLSTATE '45000' SET MYSQL_ERRNO = ${PROBE_ERRNO}`);
PROBE.writeUIntLE(PROBE.length - 4, 0, 3);

/**
 * Sends a request behind `command`, which is under way. If that is answered first, the driver closes the connection
 * with a `CutShortError`. Otherwise `command` keeps the driver's turn until then, and `onAnswered` is called.
 */
export function probeBehind(command: QueryCommand, native: NativeConnection, onAnswered: () => void): void {
  const execute = command.execute.bind(command);
  let isTextAnswered = false;
  command.execute = (packet: Packet | undefined): boolean => {
    if (isTextAnswered) {
      process.nextTick(onAnswered);
      return true;
    }
    if (packet?.isError() && packet.asError('utf8').errno === PROBE_ERRNO) throw new CutShortError();
    isTextAnswered = execute(packet, native);
    if (isTextAnswered) native.sequenceId = FIRST_REPLY;
    return false;
  };
  native.write(PROBE);
}
