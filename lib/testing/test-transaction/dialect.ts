import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';

type Command<T = unknown> = (connection: AdapterConnection) => Promise<T>;

interface Reply {
  readonly rowCount: number;
}

/** What a database offers to make a savepoint more like a transaction. */
export interface Dialect {
  /** Refuses writes until the innermost savepoint ends. */
  readonly forbidWrites?: Command;
  /** Rejects if a deferred constraint would refuse COMMIT. What it changes is rolled back. */
  readonly checkDeferred?: Command;
  /** Puts the transaction in the failed state, as a statement that fails does. */
  readonly failTransaction?: Command;
  /** Whether nothing has been written or locked for writing since the first savepoint that is open. */
  readonly isUnwritten?: Command<boolean>;
}

const postgresql =
  (text: string): Command<Reply> =>
  (connection) =>
    (connection as unknown as { query(statement: { text: string }): Promise<Reply> }).query({ text });

/** The transaction and each open savepoint get an id, and a lock on it, with the first write inside them. */
const readIdLocks = postgresql(
  "SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'transactionid'",
);

const POSTGRESQL: Dialect = {
  forbidWrites: postgresql('SET TRANSACTION READ ONLY'),
  checkDeferred: postgresql('SET CONSTRAINTS ALL IMMEDIATE'),
  failTransaction: (connection) => postgresql('SELECT 1 / 0')(connection).catch(() => undefined),
  isUnwritten: async (connection) => (await readIdLocks(connection)).rowCount <= 1,
};

export function dialectOf(adapter: TransactionAdapter, connection: AdapterConnection): Dialect {
  // Somebody else's adapter may have the same name, but not the built-in connection's lend().
  return adapter.name === 'PostgreSQL' && 'lend' in connection ? POSTGRESQL : {};
}
