import { setTimeout as sleep } from 'node:timers/promises';
import type { CommitReply } from '../../core/adapter/adapter';
import { backoff } from '../../core/timing/backoff';
import { isDriverError, isServerError, isTemporary, NO_SUCH_TRANSACTION } from './driver-errors';
import type { MongoSession } from './mongo-session';
import { withTimeLimit } from './time-limit';

const MAX_TIME_EXPIRED = 50;
/** UnknownReplWriteConcern and UnsatisfiableWriteConcern. */
const IMPOSSIBLE_CONCERNS: readonly unknown[] = [79, 100];

/** The limits that MongoDB's specifications give to `withTransaction`, and to a commit's wait for a majority. */
const MAX_DURATION = 120_000;
const DEFAULT_WTIMEOUT = 10_000;
const FIRST_BACKOFF = 10;
const LONGEST_BACKOFF = 1_000;

/**
 * Commits, and repeats the commit alone while its result is unknown. The server answers a repeated commit
 * with the outcome of the first. A try gets `acquireTimeout` on top of the time that the server may take.
 */
export async function commitSession(
  session: MongoSession,
  acquireTimeout: number,
  cancelSignal: AbortSignal,
): Promise<CommitReply> {
  const { writeConcern: concern, maxCommitTimeMS: maxTimeMS } = session.options;
  /* eslint-disable @typescript-eslint/no-deprecated -- users may give either spelling */
  const j = concern?.journal ?? concern?.j;
  const wtimeout = concern?.wtimeoutMS ?? concern?.wtimeout ?? DEFAULT_WTIMEOUT;
  /* eslint-enable @typescript-eslint/no-deprecated */
  const tryLimit = acquireTimeout + wtimeout + (maxTimeMS ?? 0);
  const deadline = performance.now() + MAX_DURATION;

  for (let tries = 1; ; tries++) {
    // Only a majority can tell how an earlier try ended. A single member may be an old primary that never saw it.
    const w = tries === 1 ? (concern?.w ?? 'majority') : 'majority';
    const fields = {
      writeConcern: { w, wtimeout, ...(j !== undefined && { j }) },
      ...(maxTimeMS !== undefined && { maxTimeMS }),
    };
    try {
      const limit = Math.min(tryLimit, deadline - performance.now());
      await withTimeLimit(limit, (signal) => session.commit(fields, signal), cancelSignal);
      return { outcome: 'committed' };
    } catch (error) {
      if (provesAbort(error)) return { outcome: 'rolled-back', error };
      session.preventReuse();
      if (isDriverError(error)) error.addErrorLabel('UnknownTransactionCommitResult');
      const delay = backoff(tries, FIRST_BACKOFF, LONGEST_BACKOFF);
      if (!isWorthRepeating(error) || performance.now() + delay >= deadline) throw error;
      await sleep(delay, undefined, { signal: cancelSignal });
    }
  }
}

/**
 * Only NoSuchTransaction proves that the earlier tries did not commit either. Any other error, even one that is
 * labelled transient, can follow a try that did commit.
 */
function provesAbort(error: unknown): boolean {
  return isServerError(error) && error.code === NO_SUCH_TRANSACTION && !error.writeConcernError;
}

function isWorthRepeating(error: unknown): boolean {
  if (!isServerError(error)) return isTemporary(error);
  const concern = error.writeConcernError as { code?: unknown } | undefined;
  const codes = [error.code, concern?.code];
  if (codes.some((code) => code === MAX_TIME_EXPIRED || IMPOSSIBLE_CONCERNS.includes(code))) return false;
  return isTemporary(error) || error.name === 'MongoWriteConcernError' || error.code === NO_SUCH_TRANSACTION;
}
