import { IllegalTransactionStateError, TransactionClosedError } from '../../core/errors';

export function controlOnPool(): Error {
  return new IllegalTransactionStateError(
    'A statement that begins or ends a transaction was given to db.pool itself, and was not sent. Take a ' +
      'connection from db.pool and send it there, or use transactional().',
  );
}

export function irregularControl(): Error {
  return new IllegalTransactionStateError(
    'A statement on db.pool could have begun or ended a transaction inside the open one, so it was not ' +
      'sent. Send BEGIN, COMMIT and ROLLBACK each as a statement of its own, with no option but an ' +
      'isolation level and an access mode.',
  );
}

export function begunTwice(): Error {
  return new IllegalTransactionStateError(
    'BEGIN was sent on a connection from db.pool whose transaction is still open. Send COMMIT or ' +
      'ROLLBACK first, or take another connection.',
  );
}

export function begunInOtherTransaction(): Error {
  return new IllegalTransactionStateError(
    'A connection from db.pool has a BEGIN open in another transaction, so a statement from this ' +
      'transaction was not sent. Give each concurrent transaction its own connection or query runner.',
  );
}

export function perhapsInTransaction(): Error {
  return new IllegalTransactionStateError(
    'A connection from db.pool may have a transaction of its own open, so a statement from inside ' +
      'another transaction was not sent. Send COMMIT or ROLLBACK on that connection first, or take ' +
      'another connection.',
  );
}

export function stateOnOtherConnection(): Error {
  return new IllegalTransactionStateError(
    'A connection from db.pool was given session state, such as a setting or a lock, outside any ' +
      "transaction. This statement would have run on the transaction's connection, which lacks that " +
      'state, so it was not sent. Set the state inside the transaction, or for every connection in a ' +
      'listener on your own pool.',
  );
}

export function needsSameConnection(): Error {
  return new IllegalTransactionStateError(
    'A statement depends on an earlier one, as LAST_INSERT_ID(), currval() and user variables do. It ' +
      'was not sent, because outside a transaction the two may get different connections. Put both in a ' +
      'transaction.',
  );
}

export function released(): Error {
  return new TransactionClosedError(
    'A connection from db.pool was used after its release, and nothing was sent. Take another.',
  );
}

export function notOffered(what: string, instead: string): Error {
  return new TypeError(`db.pool does not offer ${what}. Use ${instead}.`);
}

export function stateOfOtherKey(): Error {
  return new IllegalTransactionStateError(
    "A connection from a RoutingAdapter's pool has a transaction, a setting or a lock under one key, and was given a " +
      'statement with another, which was not sent. Take a connection for each key.',
  );
}
