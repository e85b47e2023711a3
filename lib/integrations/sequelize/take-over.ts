/** Replaces the members of one Sequelize through which it reaches connections and transactions. */
import type { TransactionOptions } from 'sequelize';
import { CompoundWrite } from '../orm/compound-write';
import { beginUnmanaged, runManaged } from './begin';
import { leaseFor } from './connection';
import type { Lease } from './driver';
import { unsealError } from './errors';
import type { Handles } from './handles';
import type { Handle } from './internals';
import type { OwnTransaction } from './own-transaction';

type Joined = Handles<OwnTransaction>;

/** From here on, the statements and transactions of `handles.sequelize` go through the adapter. */
export function takeOver(handles: Joined): void {
  const isClosed = takeOverConnections(handles);
  takeOverStatements(handles, isClosed);
  takeOverTransactions(handles, isClosed);
  provideNamespace(handles);
}

/** Returns a function that tells whether Sequelize has been closed. */
function takeOverConnections({ sequelize, driver, autocommit }: Joined): () => boolean {
  const manager = sequelize.connectionManager;
  const release = manager.releaseConnection.bind(manager);
  const destroy = manager.destroyConnection.bind(manager);
  const close = manager.close.bind(manager);
  const leases = new WeakSet<object>();
  let isClosed = false;

  manager.getConnection = async (options) => {
    // Only sequelize.query() passes this, for a single statement.
    if (options?.transaction === null) return autocommit;
    const lease = await leaseFor(sequelize, driver);
    leases.add(lease);
    return lease;
  };
  // A connection that was taken before the joining call goes back to Sequelize's own pool.
  manager.releaseConnection = (connection) => {
    if (leases.has(connection)) (connection as Lease).release();
    else if (connection !== autocommit) release(connection);
  };
  manager.destroyConnection = async (connection) => {
    if (!leases.has(connection)) return destroy(connection);
    const lease = connection as Lease;
    lease.destroy?.();
    lease.release(true);
  };
  manager.close = () => ((isClosed = true), close());
  return () => isClosed;
}

function takeOverStatements(handles: Joined, isClosed: () => boolean): void {
  const { sequelize } = handles;
  const query = sequelize.query.bind(sequelize);
  sequelize.query = (sql, options) => {
    const transaction = options?.transaction === undefined ? handles.current : options.transaction;
    if (!transaction) return query(sql, { ...options, transaction: null }).catch(unsealError);
    // As in Sequelize, a transaction of its own that is under way may finish after close().
    if (isClosed() && handles.has(transaction) && !handles.ownTransactionOf(transaction))
      return Promise.reject(closed());
    // A failure may have undone the transaction, so only the manager can retry: from the start.
    const retry = { ...options?.retry, max: 1 };
    const result = query(sql, { ...options, transaction, retry }).catch(unsealError);
    CompoundWrite.current?.note(textOf(sql), handles.scopeOf(transaction), result);
    return result;
  };
}

function takeOverTransactions(handles: Joined, isClosed: () => boolean): void {
  handles.sequelize.transaction = (first, second) => {
    if (isClosed()) return Promise.reject(closed());
    const options = (typeof first === 'function' ? {} : (first ?? {})) as TransactionOptions;
    const work = typeof first === 'function' ? first : second;
    if (work) return runManaged(handles, options, work as (transaction: Handle) => unknown);
    // findOrCreate() asks for a savepoint with its own options, and never ends it or rolls back to it.
    if ('where' in options && options.transaction) return Promise.resolve(options.transaction);
    return beginUnmanaged(handles, options);
  };
}

/**
 * Models take the transaction for their hooks from `sequelize.constructor._cls`, the namespace of `useCLS()`. That is
 * shared by all instances, so this one gets a view of its class with a namespace of its own.
 */
function provideNamespace(handles: Joined): void {
  const { sequelize } = handles;
  const namespace = {
    get: (key: string) => (key === 'transaction' ? handles.current : sequelize.Sequelize._cls?.get(key)),
    set: (key: string, value: unknown) => sequelize.Sequelize._cls?.set(key, value),
  };
  const value = new Proxy(sequelize.constructor, {
    get: (target, key): unknown => (key === '_cls' ? namespace : Reflect.get(target, key)),
  });
  Object.defineProperty(sequelize, 'constructor', { value, writable: true, configurable: true });
}

/** `sequelize.query()` takes a text, or an object that has one. */
function textOf(sql: unknown): string {
  return String(typeof sql === 'object' ? (sql as { query?: unknown } | null)?.query : sql);
}

function closed(): Error {
  return new Error('This Sequelize was used after its connection manager was closed.');
}
