import type { ReactiveTransactionManager } from '../../core/manager/reactive-transaction-manager';
import { cannotJoin, databaseOfPool, sharedCache } from '../orm/find-database';
import type { JoinedDatabase } from '../orm/joined-database';
import { keepCacheCommitted } from './cache';
import { cacheOf, CALLER, type Session, sessionOf } from './internals';
import { joinReplicas, replicasOf, watchForReplicas } from './replicas';
import { DrizzleTransactions } from './transactions';

const joined = new WeakMap<Session, DrizzleTransactions>();

/**
 * Makes a Drizzle instance on `db.pool` take part in the manager's transactions, and returns it. Its `transaction()`
 * becomes a `'NESTED'` scope that is current in the callback. It also takes what `withReplicas()` returns.
 *
 * ```ts
 * const orm = joinDrizzle(drizzle(db.pool), tm);
 * ```
 */
export function joinDrizzle<Orm extends { transaction: (...args: never[]) => unknown }>(
  orm: Orm,
  manager: ReactiveTransactionManager,
): Orm {
  const { session, family } = sessionOf(orm);
  const database = databaseOfPool(session.client, manager, CALLER, 'drizzle(db.pool)');
  if (family !== database.family) {
    const driver = database.family === 'mysql' ? 'mysql2' : 'node-postgres';
    throw cannotJoin(CALLER, `Its driver is for another server. Take drizzle() from drizzle-orm/${driver}.`);
  }
  const replicas = replicasOf(orm, family);
  if (database.isRouted && [session, ...(replicas ?? [])].some(cacheOf)) throw sharedCache(CALLER);

  const transactions = joined.get(session);
  if (transactions) transactions.database = database;
  else joined.set(session, takeOver(session, database));
  if (replicas) joinReplicas(replicas, session, database);
  else watchForReplicas(orm, session, database);
  return orm;
}

function takeOver(session: Session, database: JoinedDatabase): DrizzleTransactions {
  const transactions = new DrizzleTransactions(session, database);
  session.transaction = (work, config) => transactions.run(work, config);

  const { dialect } = session;
  const migrate = dialect.migrate.bind(dialect);
  dialect.migrate = (...args) => database.migrate(() => migrate(...args));

  keepCacheCommitted(session, database);
  return transactions;
}
