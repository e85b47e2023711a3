/** An error, boxed because any value can be thrown, `undefined` included. */
export interface Failure {
  readonly error: unknown;
}

/** What an error says about itself besides its message. */
export interface TransactionErrorDetails {
  readonly transactionName?: string | undefined;
  readonly cause?: unknown;
}

/** How messages refer to a transaction. Quoting keeps a name from forging a log line. */
export function describeTransaction(name: string | undefined): string {
  return name === undefined ? 'unnamed transaction' : `transaction ${JSON.stringify(name)}`;
}

/** Where errors keep the one that they wrap: the standard's name, TypeORM's and Sequelize's. */
const CAUSE_KEYS = ['cause', 'driverError', 'original'];

/** Ends a chain whose getter makes a new cause each time. */
const MOST_CAUSES = 1_000;

/** The error and what it wraps, from the outside in. It never throws. */
export function causesOf(error: unknown): unknown[] {
  const causes: unknown[] = [];
  for (let cause = error; cause !== undefined && !causes.includes(cause); cause = causeOf(cause))
    if (causes.push(cause) === MOST_CAUSES) break;
  return causes;
}

function causeOf(error: unknown): unknown {
  if (typeof error !== 'object' || error === null) return undefined;
  try {
    return CAUSE_KEYS.map((key): unknown => Reflect.get(error, key)).find((cause) => cause !== undefined);
  } catch {
    return undefined;
  }
}

/**
 * The base of the library's own errors. Driver errors and yours pass through unwrapped.
 * A message never quotes its `cause`, because a driver's message can hold parameter values.
 */
export abstract class TransactionError extends Error {
  /** Stable across releases, unlike the message. */
  abstract readonly code: string;
  /** The `name` option of the transaction concerned. */
  readonly transactionName: string | undefined;

  constructor(message: string, { transactionName, cause }: TransactionErrorDetails = {}) {
    super(
      transactionName === undefined ? message : `In ${describeTransaction(transactionName)}: ${message}`,
      cause === undefined ? undefined : { cause },
    );
    this.transactionName = transactionName;
  }
}

/** Work arrived after its transaction had ended. Nothing was sent. */
export class TransactionClosedError extends TransactionError {
  override readonly name = 'TransactionClosedError';
  readonly code = 'TRANSACTION_CLOSED';
}

/** The scope tried to commit, but was rolled back. `cause` says why. */
export class UnexpectedRollbackError extends TransactionError {
  override readonly name = 'UnexpectedRollbackError';
  readonly code = 'UNEXPECTED_ROLLBACK';
}

/** COMMIT was sent and no answer came: the writes may or may not exist. Never retried. */
export class CommitOutcomeUnknownError extends TransactionError {
  override readonly name = 'CommitOutcomeUnknownError';
  readonly code = 'COMMIT_OUTCOME_UNKNOWN';
}

/** A statement ended the transaction, so some of its writes may be committed. Never retried. */
export class ImplicitCommitError extends TransactionError {
  override readonly name = 'ImplicitCommitError';
  readonly code = 'IMPLICIT_COMMIT';
}

/** A `batch()` was committed, and then one of its rows could not be decoded. The writes exist. Never retried. */
export class UnreadableResultError extends TransactionError {
  override readonly name = 'UnreadableResultError';
  readonly code = 'UNREADABLE_RESULT';
}

/** The call does not fit the transaction that is, or is not, open. */
export class IllegalTransactionStateError extends TransactionError {
  override readonly name = 'IllegalTransactionStateError';
  readonly code = 'ILLEGAL_TRANSACTION_STATE';
}

/** The scope outlasted its `timeout`. */
export class TransactionTimeoutError extends TransactionError {
  override readonly name = 'TransactionTimeoutError';
  readonly code = 'TRANSACTION_TIMEOUT';
}

/** The wait for a connection, or behind an idle savepoint scope, outlasted `acquireTimeout`. */
export class CannotCreateTransactionError extends TransactionError {
  override readonly name = 'CannotCreateTransactionError';
  readonly code = 'CANNOT_CREATE_TRANSACTION';
}

/** Every connection of the pool is held by a transaction that waits for another one from it. */
export class PoolDeadlockError extends TransactionError {
  override readonly name = 'PoolDeadlockError';
  readonly code = 'POOL_DEADLOCK';
}

/** The source emitted more than `maxBuffered` values before the commit. */
export class BufferLimitError extends TransactionError {
  override readonly name = 'BufferLimitError';
  readonly code = 'BUFFER_LIMIT';
}

/** The option is valid, but this adapter cannot honour it. */
export class UnsupportedTransactionOptionError extends TransactionError {
  override readonly name = 'UnsupportedTransactionOptionError';
  readonly code = 'UNSUPPORTED_TRANSACTION_OPTION';
}
