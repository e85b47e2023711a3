/** The protocol messages that the adapter writes in front of pg's own. None ends an exchange. */

/**
 * The name of the portal in which a pipelined BEGIN runs. The portal lasts exactly as long as the
 * transaction, so it shows whether the transaction is still open.
 */
export const BEGIN_PORTAL = 'rxtx_transaction';

/**
 * A Describe message that fails if the portal of BEGIN is gone. The server then skips the statement behind
 * it.
 */
export const DESCRIBE_BEGIN_PORTAL: Buffer = message('D', `P${BEGIN_PORTAL}\0`);

/**
 * Parse, Bind and Execute for a command with no parameters. With no Sync behind them, a failure makes the
 * server skip whatever follows. A simple query of `BEGIN; …` would do that too, but it changes the
 * positions in errors, and runs no BEGIN if the statement has a syntax error.
 */
export function command(sql: string, portal = ''): Buffer {
  return Buffer.concat([
    message('P', `\0${sql}\0\0\0`),
    message('B', `${portal}\0\0\0\0\0\0\0\0`),
    message('E', `${portal}\0\0\0\0\0`),
  ]);
}

export function closeStatement(name: string): Buffer {
  return message('C', `S${name}\0`);
}

/** `body` is ASCII, and its numbers are all zero. */
function message(type: string, body: string): Buffer {
  const bytes = Buffer.from(`${type}\0\0\0\0${body}`, 'latin1');
  bytes.writeInt32BE(bytes.length - 1, 1);
  return bytes;
}
