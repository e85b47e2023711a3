import { setTimeout as sleep } from 'node:timers/promises';
import { backoff } from '../../core/timing/backoff';
import { CLEAN_UP_TIMEOUT } from '../../core/timing/deadline';
import { isServerError, isTemporary, NO_SUCH_TRANSACTION } from './driver-errors';
import type { MongoSession } from './mongo-session';
import { withTimeLimit } from './time-limit';

/** NoSuchTransaction, TransactionTooOld and TransactionCommitted: the answers that say that nothing is open. */
const NOT_OPEN: readonly unknown[] = [NO_SUCH_TRANSACTION, 225, 256];
/** The session's own killSessions can hit the abort. */
const INTERRUPTED = 11601;

/** By then a server with default settings has aborted the transaction by itself. */
const MAX_DURATION = 60_000;
const FIRST_BACKOFF = 10;
const LONGEST_BACKOFF = 1_000;

/**
 * Aborts, and repeats that until the server has heard it. Closing a socket does not end a MongoDB transaction,
 * and while one is open, other writes to its documents wait or fail.
 */
export async function abortSession(session: MongoSession): Promise<void> {
  const deadline = performance.now() + MAX_DURATION;
  for (let tries = 1; ; tries++) {
    try {
      await withTimeLimit(CLEAN_UP_TIMEOUT, (signal) => session.abort(signal));
      return;
    } catch (error) {
      const code = isServerError(error) ? error.code : undefined;
      if (NOT_OPEN.includes(code)) return;
      // A later try may go to a mongos that does not know the transaction. Any mongos passes a kill on.
      if (tries === 1) session.kill();
      if (!(isTemporary(error) || code === INTERRUPTED) || performance.now() >= deadline) throw error;
      await sleep(backoff(tries, FIRST_BACKOFF, LONGEST_BACKOFF));
    }
  }
}
