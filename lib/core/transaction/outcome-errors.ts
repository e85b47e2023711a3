/** The errors that say what the database did with a transaction. */
import {
  CommitOutcomeUnknownError,
  ImplicitCommitError,
  UnexpectedRollbackError,
  UnreadableResultError,
} from '../errors';

export function rolledBack(transactionName: string | undefined, what: string, cause: unknown): Error {
  return new UnexpectedRollbackError(
    `${what}. Nothing was written. See the cause, then run the work again.`,
    { transactionName, cause },
  );
}

export function failureWasCaught(transactionName: string | undefined, cause: unknown): Error {
  return new UnexpectedRollbackError(
    'A statement failed and its error was caught, but the database cannot commit after it, so the work ' +
      "was rolled back. To survive a failing statement, give it a scope with propagation 'NESTED'.",
    { transactionName, cause },
  );
}

export function implicitCommit(transactionName: string | undefined, cause: unknown): Error {
  return new ImplicitCommitError(
    'A statement ended the transaction by itself, as DDL does on MySQL, or wrote outside it. Some writes may be ' +
      'committed, and cannot be rolled back. Leave COMMIT to the manager, and run statements that commit by ' +
      'themselves outside a transaction.',
    { transactionName, cause },
  );
}

export function commitUnanswered(transactionName: string | undefined, cause: unknown): Error {
  return new CommitOutcomeUnknownError(
    'COMMIT was sent and no answer came, so the writes may or may not exist. Look in the database ' +
      'before you run the work again.',
    { transactionName, cause },
  );
}

export function unreadableResult(transactionName: string | undefined, cause: unknown): Error {
  return new UnreadableResultError(
    'The batch was committed, but one of its rows could not be decoded. Do not run it again. See the cause, ' +
      'and correct the type parser.',
    { transactionName, cause },
  );
}
