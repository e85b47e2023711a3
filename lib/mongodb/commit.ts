import { setTimeout as sleep } from 'node:timers/promises';
import type { ClientSession } from 'mongodb';
import type { CommitReply } from '../adapter/adapter';
import { hasLabel, isDriverError, isServerError, TRANSIENT } from './driver-errors';

const MAX_TIME_EXPIRED = 50;
const NO_SUCH_TRANSACTION = 251;

/** The driver makes each try twice, and waits for a primary to be elected before it fails. */
const MAX_TRIES = 8;
/** The limit that MongoDB's specification gives `withTransaction`. */
const MAX_DURATION = 120_000;
const FIRST_BACKOFF = 10;

/**
 * Commits, and repeats the commit alone while its result is unknown. The server answers a repeated commit
 * with the outcome of the first, and the driver raises its write concern to a majority.
 */
export async function commitSession(session: ClientSession, isWanted: () => boolean): Promise<CommitReply> {
  const deadline = performance.now() + MAX_DURATION;
  for (let tries = 1; ; tries++) {
    try {
      await session.commitTransaction();
      return { outcome: 'committed' };
    } catch (error) {
      if (provesAbort(error)) return { outcome: 'rolled-back', error };
      if (!isWorthRepeating(error) || tries === MAX_TRIES || performance.now() > deadline) throw error;
      await sleep(FIRST_BACKOFF * 2 ** (tries - 1) * (0.5 + Math.random()));
      if (!isWanted()) throw error;
    }
  }
}

/**
 * Only this answer speaks for the earlier tries too, which the driver makes unseen. Any other error, even
 * one that is labelled transient, can follow a try that did commit.
 */
function provesAbort(error: unknown): boolean {
  return isServerError(error) && error.code === NO_SUCH_TRANSACTION && !error.writeConcernError;
}

function isWorthRepeating(error: unknown): boolean {
  if (!isDriverError(error)) return false;
  // The driver leaves the label off when it finds no server, though the specification asks for it.
  if (!isServerError(error)) return /Network|ServerSelection|Pool|WaitQueue/.test(error.name);
  const concern = error.writeConcernError as { code?: unknown } | undefined;
  if ([error.code, concern?.code].includes(MAX_TIME_EXPIRED)) return false;
  const isLabelled = hasLabel(error, 'UnknownTransactionCommitResult') || hasLabel(error, TRANSIENT);
  return isLabelled || error.code === NO_SUCH_TRANSACTION;
}
