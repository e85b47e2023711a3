import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import * as library from '../../lib';

describe('the errors', () => {
  const CODES = {
    BufferLimitError: 'BUFFER_LIMIT',
    CannotCreateTransactionError: 'CANNOT_CREATE_TRANSACTION',
    CommitOutcomeUnknownError: 'COMMIT_OUTCOME_UNKNOWN',
    IllegalTransactionStateError: 'ILLEGAL_TRANSACTION_STATE',
    ImplicitCommitError: 'IMPLICIT_COMMIT',
    PoolDeadlockError: 'POOL_DEADLOCK',
    TransactionClosedError: 'TRANSACTION_CLOSED',
    TransactionTimeoutError: 'TRANSACTION_TIMEOUT',
    UnexpectedRollbackError: 'UNEXPECTED_ROLLBACK',
    UnknownRoutingKeyError: 'UNKNOWN_ROUTING_KEY',
    UnsupportedTransactionOptionError: 'UNSUPPORTED_TRANSACTION_OPTION',
  };

  for (const [name, type] of Object.entries(library)) {
    if (!(type.prototype instanceof library.TransactionError)) continue;

    it(`${name} has its released code, a cause, the transaction's name and a heading in the docs`, () => {
      const error = new type('It happened.', { transactionName: 'pay', cause: 'why' });
      expect(error).to.include({ name, code: CODES[name], cause: 'why', transactionName: 'pay' });
      expect(error.stack).to.match(new RegExp(`^${name}: In transaction "pay": It happened`));
      expect(readFileSync('docs/errors.md', 'utf8')).to.include(`## ${error.code}\n`);
    });
  }
});
