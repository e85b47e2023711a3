import { IllegalTransactionStateError, UnexpectedRollbackError } from '../../core/errors';

export function alreadyInTransaction(): Error {
  return new IllegalTransactionStateError(
    'The pool gave a connection that was in a transaction already, so it was destroyed. Look for code ' +
      'that releases a client between its BEGIN and its COMMIT.',
  );
}

export function endedInPipeline(): Error {
  return new UnexpectedRollbackError(
    'A statement ended the transaction, or closed all its cursors, while other statements were ' +
      'pipelined behind it. Those statements did not run. Leave ROLLBACK to the manager.',
  );
}
