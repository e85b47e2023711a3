import type * as callbacks from 'mysql2';
import type * as promises from 'mysql2/promise';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import type { AdapterProfile } from '../stand-in/request';
import { sendOnPool, standInFor } from '../stand-in/stand-in-pool';
import type { Callback, DriverPool, NativeConnection } from './driver';
import { MYSQL_GRAMMAR } from './grammar';
import type { MysqlConnection } from './mysql-connection';
import { savepointRules } from './savepoint-rules';
import { type StandInSettings, StandInConnection } from './stand-in-connection';
import { call, type QueryTarget, callForPromise } from './stand-in-query';

/** Makes `db.pool` in callback style: `driverPool`, with its statements going through the adapter. */
export function mysqlStandIn(
  driverPool: DriverPool,
  adapter: TransactionAdapter<MysqlConnection>,
): callbacks.Pool {
  const pool = driverPool as unknown as callbacks.Pool;
  const profile: AdapterProfile<NativeConnection> = {
    adapter,
    family: 'mysql',
    address() {
      const { socketPath, host, port, database, user } = driverPool.config.connectionConfig;
      return { host: socketPath ?? host, port, database, user };
    },
    grammar: MYSQL_GRAMMAR,
    events: [],
    savepointRules,
  };
  // A copy, since Knex alters the config of each connection that it is given.
  const config = { ...driverPool.config.connectionConfig, password: undefined };
  const settings: StandInSettings = { pool, adapter, profile, config };
  const target: QueryTarget = { adapter, send: (createRequest) => sendOnPool(profile, createRequest) };
  const keepsStack = config.trace !== false;
  const releaseConnection = (connection: { release(): void }): void => connection.release();
  const calls = {
    query: (...args: unknown[]) => call(target, 'query', args),
    execute: (...args: unknown[]) => call(target, 'execute', args),
  };

  const standIn: callbacks.Pool = standInFor(pool, profile, {
    ...calls,
    getConnection: (callback: Callback) => process.nextTick(callback, null, new StandInConnection(settings)),
    releaseConnection,
    end(callback?: Callback): void {
      if (callback) process.nextTick(callback);
    },
    promise: (implementation?: PromiseConstructor): promises.Pool =>
      standInFor(pool.promise.call(standIn, implementation), profile, {
        query: (...args: unknown[]) => callForPromise(calls, 'query', args, keepsStack),
        execute: (...args: unknown[]) => callForPromise(calls, 'execute', args, keepsStack),
        getConnection: () => Promise.resolve(new StandInConnection(settings).promise()),
        releaseConnection,
      }),
  });
  return standIn;
}
