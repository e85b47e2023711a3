/** What an error means for a connection, and how the adapter reports one in the driver's place. */
import { type Command, ERRNO, errnoOf } from './driver';

/** The errors after which the server closes the connection. */
const DISCONNECT_ERRORS = [ERRNO.serverShutdown, ERRNO.packetTooLarge, ERRNO.connectionKilled];

/** Fails a command that the driver will not finish, through its callback or else its events. */
export function failCommand(command: Command, error: unknown): void {
  // The second half of execute(), which the driver disarms when it has reported the first half's error.
  if (Object.hasOwn(command, 'start')) return;
  if (command.onResult) command.onResult(error);
  else if (command.listenerCount('error') > 0) command.emit('error', error);
  command.emit('end');
}

/** Whether `error` comes from mysql2's own `timeout` option. */
export function isTimeout(error: unknown): boolean {
  return (error as { code?: unknown } | null | undefined)?.code === 'PROTOCOL_SEQUENCE_TIMEOUT';
}

/** Whether the connection is of no use after `error`. */
export function isTerminal(error: unknown): boolean {
  const isFatal = (error as { fatal?: unknown } | null | undefined)?.fatal === true;
  return isFatal || isTimeout(error) || DISCONNECT_ERRORS.includes(errnoOf(error));
}

/**
 * Whether `error` is the server's word that a statement failed, so that it ran nothing after it. The numbers from
 * 2000 to 2999 and from 9000 are those of clients and proxies, which may have lost sight of the server.
 */
export function isStatementError(error: unknown): boolean {
  const errno = errnoOf(error);
  return errno > 0 && (errno < 2000 || errno >= 3000) && errno < 9000 && !isTerminal(error);
}
