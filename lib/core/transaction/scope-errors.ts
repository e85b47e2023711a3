import {
  type Failure,
  IllegalTransactionStateError,
  TransactionClosedError,
  UnexpectedRollbackError,
} from '../errors';
import type { RollbackMark } from './scope-result';

/** The abort reason of a scope whose subscriber left, in the form that users of an `AbortSignal` expect. */
export function unsubscribed(): Error {
  return new DOMException('The scope was unsubscribed before it had ended.', 'AbortError');
}

export function scopeClosed(transactionName: string | undefined, failure: Failure | undefined): Error {
  return new TransactionClosedError(
    'The transaction has ended, so this statement, scope or hook was refused and nothing was sent. Issue it ' +
      "before the end, or detach it with propagation 'REQUIRES_NEW' or 'NOT_SUPPORTED'.",
    { transactionName, cause: failure?.error },
  );
}

export function markedRollbackOnly(
  transactionName: string | undefined,
  { by, scopeName, failure }: RollbackMark,
): Error {
  const what = failure ? 'failed or was cancelled' : 'asked for a rollback';
  const why = {
    scope: `a joined scope${quoted(scopeName, transactionName)} ${what}`,
    callback: 'a use() callback or a flush() failed after its subscriber had left',
    participant: "an ORM's changes could not be written",
  }[by];
  return new UnexpectedRollbackError(
    `The work was rolled back because ${why}. To roll back only that part, give it propagation ` +
      "'NESTED' or 'REQUIRES_NEW'.",
    { transactionName, cause: failure?.error },
  );
}

export function childStillOpen(transactionName: string | undefined, childName: string | undefined): Error {
  return new IllegalTransactionStateError(
    `The work was rolled back because its scope completed while an inner scope${quoted(childName, transactionName)} ` +
      "was still open. Wait for that scope, or detach it with propagation 'REQUIRES_NEW'.",
    { transactionName },
  );
}

function quoted(name: string | undefined, inherited: string | undefined): string {
  return name === undefined || name === inherited ? '' : ` (${JSON.stringify(name)})`;
}
