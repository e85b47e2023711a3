import { markAs } from '../../core/classification/classification';
import { IllegalTransactionStateError, UnsupportedTransactionOptionError } from '../../core/errors';

export function writeInReadOnly(method: string, transactionName: string | undefined): Error {
  return markAs(
    'read-only',
    new IllegalTransactionStateError(
      `${method}() would write in a read-only transaction, and was not sent. Leave readOnly out, or give ` +
        "the write a scope with propagation 'REQUIRES_NEW'.",
      { transactionName },
    ),
  );
}

export function useInReadOnly(transactionName: string | undefined): Error {
  return new UnsupportedTransactionOptionError(
    'MongoDB has no read-only transactions, and the adapter cannot see what use() does with its session. ' +
      'Leave readOnly out, or read through collection().',
    { transactionName },
  );
}

export function useOnUnknownDriver(transactionName: string | undefined): Error {
  return new UnsupportedTransactionOptionError(
    'This version of the mongodb driver does not show whether an operation was answered, so use() could lose ' +
      'a write in a transaction. Write through collection(), update rxjs-transactional, or go back to the ' +
      'previous driver.',
    { transactionName },
  );
}

export function notAnswered(transactionName: string | undefined): Error {
  return new IllegalTransactionStateError(
    'A use() callback returned before its operation was answered, so the work was rolled back. Await every ' +
      'operation, and let its errors through.',
    { transactionName },
  );
}
