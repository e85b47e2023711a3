/** Finds the adapter that a DataSource is on, and makes the DataSource take its connections from that adapter. */
import type { DataSource } from 'typeorm';
import type { SqlFamily } from '../../adapters/sql/sql-connection';
import { membersOf } from '../../core/adapter/members';
import { routerOf } from '../../core/connection/router';
import { cannotJoin, databaseOfAdapter, databaseOfPool, isStandIn, requestOf } from '../orm/find-database';
import type { JoinedDatabase } from '../orm/joined-database';
import { type Driver, driverOf, familyOf, poolOf } from './internals';
import { isOwnPool } from './own-pool';

export const CALLER = 'joinTypeOrm()';

const SET_UP = 'adapterOf(dataSource), after dataSource.initialize()';

/** The `driver` option. */
interface DriverModule {
  readonly Pool?: new (config: object) => object;
  readonly createPool?: (config: object) => object;
}

interface PoolConnection {
  readonly release: unknown;
}

interface PgPool {
  connect(): Promise<PoolConnection>;
}

interface MysqlPool {
  getConnection(callback: (error: null, connection: PoolConnection) => void): void;
}

/** Throws unless the DataSource is on the pool of one of the manager's adapters, or on its `db.pool`. */
export function databaseOf(dataSource: DataSource, manager: unknown): JoinedDatabase {
  const family = familyOf(dataSource, CALLER);
  const { adapter } = requestOf(manager, CALLER);
  const driver = driverOf(dataSource);
  const pool = poolOf(driver) ?? futurePoolOf(dataSource, family);
  if (isStandIn(pool)) return databaseOfPool(pool, manager, CALLER, SET_UP);

  if (routerOf(adapter)) {
    throw cannotJoin(
      CALLER,
      'The manager has a RoutingAdapter, and the DataSource is not on its pool. Give it db.pool through the driver option.',
    );
  }

  const members = membersOf.get(adapter) ?? [adapter];
  const onOwnPool = members.find(({ capacity }) => isOwnPool(driver, capacity?.pool));
  if (onOwnPool) return databaseOfAdapter(onOwnPool, manager, CALLER);
  throw cannotJoin(
    CALLER,
    `The DataSource ${dataSource.isInitialized ? "is on another pool than the manager's" : 'is not initialized'}, ` +
      `so its statements would autocommit. Make the manager's adapter with ${SET_UP}.`,
  );
}

/** Makes the driver give out the virtual connections of `db.pool` in place of real ones. */
export function connectThrough(driver: Driver, database: JoinedDatabase): void {
  const { family, pool, profile } = database;
  const obtainOwn = driver.obtainMasterConnection.bind(driver);
  const adaptersPool = profile.adapter.capacity?.pool;
  driver.obtainMasterConnection = () => {
    const own = poolOf(driver);
    // With no pool, TypeORM says that it is not connected.
    if (!own) return obtainOwn();
    if (own !== pool && !isOwnPool(driver, adaptersPool)) return Promise.reject(onNewPool());
    const connecting = virtualConnectionOf(database);
    return family === 'mysql' ? connecting : connecting.then((client) => [client, client.release]);
  };
}

/** A connection from `db.pool`, which holds no real one. */
export function virtualConnectionOf({ family, pool }: JoinedDatabase): Promise<PoolConnection> {
  if (family === 'postgresql') return (pool as PgPool).connect();
  return new Promise((resolve) => (pool as MysqlPool).getConnection((_, connection) => resolve(connection)));
}

/** The pool that `initialize()` will get from the `driver` option. A real one is idle until its first use. */
function futurePoolOf({ options }: DataSource, family: SqlFamily): object | undefined {
  const { driver: module } = options as { readonly driver?: DriverModule };
  return family === 'mysql' ? module?.createPool?.({}) : module?.Pool && new module.Pool({});
}

function onNewPool(): Error {
  return cannotJoin(
    CALLER,
    `The DataSource has made a new pool, and the manager's adapter is on the old one. Make that adapter with ${SET_UP}.`,
  );
}
