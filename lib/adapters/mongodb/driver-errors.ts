import type { MongoError, MongoServerError } from 'mongodb';
import { causesOf } from '../../core/errors';
import { NoAnswerError } from './time-limit';

export const TRANSIENT = 'TransientTransactionError';
export const NO_SUCH_TRANSACTION = 251;

/** The driver's errors for a server that it lost or could not find. */
const UNREACHABLE = /Network|ServerSelection|ServerClosed|PoolCleared|PoolClosed/;
const TEMPORARY_LABELS = [TRANSIENT, 'RetryableWriteError', 'RetryableError', 'SystemOverloadedError'];
/** An election, a shutdown, or a mongos that lost a shard: the codes of MongoDB's retryable writes. */
const TEMPORARY_CODES: readonly unknown[] = [6, 7, 89, 91, 189, 262, 9001, 10107, 11600, 11602, 13435, 13436];

/** Errors of a commit, or of work outside a transaction. Such work may have taken effect, so it must not be retried. */
const unrepeatable = new WeakSet<MongoError>();

/** Goes by shape and not by class, since Mongoose may bring its own copy of the driver. */
export function isDriverError(error: unknown): error is MongoError {
  return typeof (error as Partial<MongoError> | null | undefined)?.hasErrorLabel === 'function';
}

/** Whether the server itself answered with `error`. */
export function isServerError(error: unknown): error is MongoServerError {
  return isDriverError(error) && ['MongoServerError', 'MongoWriteConcernError'].includes(error.name);
}

export function hasLabel(error: unknown, label: string): boolean {
  return isDriverError(error) && error.hasErrorLabel(label);
}

/** Whether a commit or an abort that failed with `error` may get through a little later. */
export function isTemporary(error: unknown): boolean {
  if (error instanceof NoAnswerError) return true;
  return isDriverError(error) && (isOutage(error) || error.name === 'MongoWaitQueueTimeoutError');
}

/**
 * Labels an outage that hit an operation of a transaction, as MongoDB's specification asks. The driver does
 * not when it finds no server, or once it has cleared its pool. This cannot be left to `isTransient`, which
 * sees the same errors from writes outside the transaction.
 */
export function labelIfTransient(error: unknown): void {
  const cause = causesOf(error).find(isDriverError);
  if (cause && !unrepeatable.has(cause) && causesOf(cause).some(isOutage)) cause.addErrorLabel(TRANSIENT);
}

/** Keeps `error` from being labelled when it passes through the `use()` callback of another transaction. */
export function markUnrepeatable(error: unknown): void {
  const cause = causesOf(error).find(isDriverError);
  if (cause) unrepeatable.add(cause);
}

function isOutage(error: unknown): boolean {
  if (!isDriverError(error)) return false;
  return (
    UNREACHABLE.test(error.name) ||
    TEMPORARY_CODES.includes(error.code) ||
    TEMPORARY_LABELS.some((label) => error.hasErrorLabel(label)) ||
    // This is where insertMany() and bulkWrite() keep the error that they wrap.
    isOutage((error as Partial<MongoServerError>).errorResponse)
  );
}
