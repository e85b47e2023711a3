import type { SqlFamily } from '../../adapters/sql/sql-connection';
import { profileOf } from '../../adapters/stand-in/stand-in-pool';
import type { ReactiveTransactionManager } from '../../core/manager/reactive-transaction-manager';
import { cannotJoin, databaseOfPool } from '../orm/find-database';
import type { JoinedDatabase } from '../orm/joined-database';
import { CALLER, type Client, clientOf, type Transact } from './internals';
import { wrapMigrator } from './migrator';
import { KnexTransactions } from './transactions';

const CLIENTS: Record<SqlFamily, string> = { postgresql: 'pg', mysql: 'mysql2' };

/** The key is a client's `transaction`, which the copies from `withUserParams()` share. */
const joined = new WeakMap<Transact, KnexTransactions>();

/**
 * Makes a Knex instance on `db.pool` take part in the manager's transactions, and returns it. Its `transaction()`
 * becomes a `'NESTED'` scope that is current in the callback.
 *
 * ```ts
 * const orm = joinKnex(knex({ client: 'pg', connectionPool: db.pool }), tm);
 * ```
 */
export function joinKnex<Orm extends { client: unknown; transaction: (...args: never[]) => unknown }>(
  orm: Orm,
  manager: ReactiveTransactionManager,
): Orm {
  const client = clientOf(orm);
  const database = databaseOf(client, manager);
  const known = joined.get(client.transaction);
  if (known) {
    known.database = database;
    return orm;
  }

  const transactions = new KnexTransactions(database);
  transactions.takeOver(client);
  joined.set(client.transaction, transactions);
  wrapMigrator(orm, database);
  keepOnPool(client, database);
  return orm;
}

/** `initialize()` can give Knex another pool, on which a transaction would send no BEGIN and undo nothing. */
function keepOnPool(client: Client, { profile, isRouted }: JoinedDatabase): void {
  // On MySQL, columnInfo() and renameColumn() look the table up under this name.
  const nameDatabase = ({ connectionSettings }: Client): void => {
    if (isRouted)
      Object.defineProperty(connectionSettings, 'database', { configurable: true, get: refuseDatabaseName });
    else connectionSettings.database ??= profile.address().database;
  };
  nameDatabase(client);

  const { initializePool } = client;
  client.initializePool = function (given) {
    const config = given ?? this.config;
    if (profileOf(config.connectionPool) !== profile)
      throw cannotJoin(CALLER, 'initialize() was given another pool. Make a new Knex instance for that one.');
    initializePool.call(this, config);
    nameDatabase(this);
  };
}

function refuseDatabaseName(): never {
  throw new TypeError(
    "Knex needs the name of the database for this, and a RoutingAdapter's pool has no single one. Use a Knex " +
      "instance on the member's own pool.",
  );
}

function databaseOf({ driverName, config, _ownsPool }: Client, manager: unknown): JoinedDatabase {
  if (!Object.values(CLIENTS).includes(driverName ?? '')) {
    throw cannotJoin(
      CALLER,
      `Its client (${String(driverName)}) cannot use db.pool. Set it up with client: 'pg' or 'mysql2'.`,
    );
  }
  const pool = _ownsPool === false ? config.connectionPool : undefined;
  const database = databaseOfPool(pool, manager, CALLER, 'connectionPool: db.pool in place of connection');
  const expected = CLIENTS[database.family];
  if (driverName !== expected)
    throw cannotJoin(CALLER, `Its client is for another server. Set it up with client: '${expected}'.`);
  if (config.searchPath) {
    throw cannotJoin(
      CALLER,
      "Knex ignores searchPath when it has a connectionPool. Give your pool options: '-c search_path=…' instead.",
    );
  }
  if (config.pool?.afterCreate) {
    throw cannotJoin(
      CALLER,
      "Knex ignores pool.afterCreate when it has a connectionPool. Move it to a listener on the driver's pool.",
    );
  }
  return database;
}
