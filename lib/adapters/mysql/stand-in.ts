import type * as callbacks from 'mysql2';
import type * as promises from 'mysql2/promise';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import type { Backend } from '../stand-in/request';
import { sendOnPool, standInFor } from '../stand-in/stand-in-pool';
import type { Callback, DriverPool, Native } from './driver';
import { MYSQL_GRAMMAR } from './grammar';
import type { MysqlConnection } from './mysql-connection';
import { savepointRules } from './savepoint-rules';
import { type Origin, StandInConnection } from './stand-in-connection';
import { call, type Caller, callForPromise } from './stand-in-query';

/** `core` in callback style, with its statements going through the adapter. */
export function mysqlStandIn(core: DriverPool, adapter: TransactionAdapter<MysqlConnection>): callbacks.Pool {
  const pool = core as unknown as callbacks.Pool;
  const backend: Backend<Native> = { adapter, grammar: MYSQL_GRAMMAR, events: [], savepointRules };
  // A copy, since Knex alters the config of each connection that it is given.
  const config = { ...core.config.connectionConfig, password: undefined };
  const origin: Origin = { pool, adapter, backend, config };
  const caller: Caller = { adapter, send: (describe) => sendOnPool(backend, describe) };
  const keepsStack = config.trace !== false;
  const releaseConnection = (connection: { release(): void }): void => connection.release();
  const calls = {
    query: (...args: unknown[]) => call(caller, 'query', args),
    execute: (...args: unknown[]) => call(caller, 'execute', args),
  };

  const standIn: callbacks.Pool = standInFor(pool, {
    ...calls,
    getConnection: (callback: Callback) => process.nextTick(callback, null, new StandInConnection(origin)),
    releaseConnection,
    end(callback?: Callback): void {
      if (callback) process.nextTick(callback);
    },
    promise: (implementation?: PromiseConstructor): promises.Pool =>
      standInFor(pool.promise.call(standIn, implementation), {
        query: (...args: unknown[]) => callForPromise(calls, 'query', args, keepsStack),
        execute: (...args: unknown[]) => callForPromise(calls, 'execute', args, keepsStack),
        getConnection: () => Promise.resolve(new StandInConnection(origin).promise()),
        releaseConnection,
      }),
  });
  return standIn;
}
