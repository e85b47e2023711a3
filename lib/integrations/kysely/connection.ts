import type { OrmTransaction } from '../orm/orm-transaction';
import type { Connection, ConnectionProvider } from './internals';

/** `connection` with its statements in `transaction`, wherever they are called from. */
export function connectionIn(transaction: OrmTransaction, connection: Connection): Connection {
  return {
    executeQuery: (...args) => transaction.run(() => connection.executeQuery(...args)),
    streamQuery(...args) {
      // A generator sends its statement when it is first read, in the context of the reader.
      const results = connection.streamQuery(...args);
      const next = results.next.bind(results);
      results.next = () => transaction.run(next);
      return results;
    },
  };
}

/** Gives `connection` to all who ask, at once. The transaction puts their statements in order. */
export function providerOf(connection: Connection): ConnectionProvider {
  return { provideConnection: (consumer) => consumer(connection) };
}
