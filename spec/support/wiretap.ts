import type { Socket } from 'node:net';

/**
 * Shows `rewrite` the text of each command that a PostgreSQL client writes, and sends what it returns.
 * A prepared statement is shown whenever it is bound, but can be changed only as it is parsed.
 */
export function tapCommands(socket: Socket, rewrite: (text: string) => string) {
  const write = socket.write.bind(socket);
  const prepared = new Map<string, string>();
  let justParsed: string | undefined;

  function tap(message: Buffer) {
    const type = message.toString('latin1', 0, 1);
    const [first, second] = message.toString('utf8', 5).split('\0', 2);
    if (type === 'B' && second !== justParsed) rewrite(prepared.get(second));
    justParsed = type === 'P' ? first : undefined;
    if (type !== 'P' && type !== 'Q') return message;

    const text = type === 'P' ? second : first;
    if (type === 'P') prepared.set(first, text);
    const start = type === 'P' ? message.indexOf(0, 5) + 1 : 5;
    const rest = message.subarray(message.indexOf(0, start));
    // The empty query only carries what was waiting to be sent.
    const swapped = Buffer.concat([message.subarray(0, start), Buffer.from(text && rewrite(text)), rest]);
    swapped.writeInt32BE(swapped.length - 1, 1);
    return swapped;
  }

  let isInCopyData = false;
  socket.write = (chunk: Buffer, ...rest) => {
    // pg-copy-streams writes a message's header and its body one after the other.
    const isCopyData = isInCopyData || chunk.toString('latin1', 0, 1) === 'd';
    isInCopyData = isCopyData && !isInCopyData;
    if (isCopyData) return write(chunk, ...rest);
    const messages: Buffer[] = [];
    for (let start = 0, end; start < chunk.length; start = end) {
      end = start + 1 + chunk.readInt32BE(start + 1);
      messages.push(tap(chunk.subarray(start, end)));
    }
    return write(Buffer.concat(messages), ...rest);
  };
}
