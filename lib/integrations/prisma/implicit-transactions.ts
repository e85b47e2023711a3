/** The transactions that Prisma begins for one operation of several statements, such as a nested write. */
import type { Failure } from '../../core/errors';
import { checkAutocommit } from '../../core/statement/statement-target';
import type { Scope } from '../../core/transaction/scope';
import { isolationOf } from '../orm/isolation';
import type { JoinedDatabase } from '../orm/joined-database';
import { driverErrorOf } from './errors';
import type { DriverAdapter, DriverTransaction } from './internals';

const READ = /^\s*\(*SELECT\b/i;

/** Outside a scope, it is a transaction of the manager's. */
export async function ownTransaction(
  adapter: DriverAdapter,
  database: JoinedDatabase,
  isolation: string | undefined,
): Promise<DriverTransaction> {
  // Whether `requireTransaction` refuses an operation must not depend on how many statements it takes.
  checkAutocommit(database.profile.adapter);
  const transaction = await database.begin({ isolation: isolationOf(isolation) });
  return {
    provider: adapter.provider,
    adapterName: adapter.adapterName,
    options: { usePhantomQuery: true },
    queryRaw: (query) => transaction.run(() => adapter.queryRaw(query)),
    executeRaw: (query) => transaction.run(() => adapter.executeRaw(query)),
    commit: () => transaction.commit().catch((error: unknown) => adapter.onError(error)),
    rollback: () => transaction.rollback(),
  };
}

/**
 * In a scope, it is that scope, with no savepoint. So an operation that fails after it has written cannot be undone
 * by itself, and keeps the scope from committing.
 */
export function ambientTransaction(adapter: DriverAdapter, scope: Scope): DriverTransaction {
  let hasWritten = false;
  let failure: Failure | undefined;
  const fail = (error: unknown): never => {
    failure ??= { error: driverErrorOf(error) ?? error };
    throw error;
  };
  return {
    provider: adapter.provider,
    adapterName: adapter.adapterName,
    options: { usePhantomQuery: true },
    queryRaw: (query) =>
      adapter.queryRaw(query).then((result) => {
        const returnedNothing = result.columnNames.length > 0 && result.rows.length === 0;
        hasWritten ||= !returnedNothing && !READ.test(query.sql);
        return result;
      }, fail),
    executeRaw: (query) =>
      adapter.executeRaw(query).then((count) => {
        hasWritten ||= count > 0;
        return count;
      }, fail),
    commit: () => Promise.resolve(),
    rollback() {
      if (hasWritten && scope.unit) {
        const error = new Error(
          'A Prisma operation failed after it had written. To carry on after that, put it in $transaction().',
          failure && { cause: failure.error },
        );
        scope.unit.rollbackOnly ??= { by: 'scope', scopeName: scope.name, failure: { error } };
      }
      return Promise.resolve();
    },
  };
}
