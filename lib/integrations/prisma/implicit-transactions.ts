/** The transactions that Prisma begins for one operation of several statements, such as a nested write. */
import { currentContext } from '../../core/context/context';
import type { Failure } from '../../core/errors';
import { openScope } from '../../core/manager/propagation';
import { DEFAULT_OPTIONS, resolveOptions } from '../../core/options/resolve-options';
import { checkAutocommit } from '../../core/statement/statement-target';
import type { Scope } from '../../core/transaction/scope';
import { isolationOf } from '../orm/isolation';
import type { JoinedDatabase } from '../orm/joined-database';
import { driverErrorOf } from './errors';
import type { DriverAdapter, DriverTransaction } from './internals';

const READ = /^\s*\(*SELECT\b/i;

const JOINING = resolveOptions({ propagation: 'MANDATORY' }, DEFAULT_OPTIONS);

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
 * In a scope, it joins that scope, with no savepoint. So it cannot be undone by itself, and must keep the scope from
 * committing half of it: by failing after it has written, or by not being awaited.
 */
export function ambientTransaction(adapter: DriverAdapter, outer: Scope): DriverTransaction {
  /** Open from the first statement that may write. */
  let joined: Scope | undefined;
  let hasWritten = false;
  let failure: Failure | undefined;
  const join = (): Scope =>
    openScope({ adapter: outer.adapter, supervisor: outer.supervisor, ...JOINING }, currentContext());
  const fail = (error: unknown): never => {
    failure ??= { error: driverErrorOf(error) ?? error };
    throw error;
  };
  return {
    provider: adapter.provider,
    adapterName: adapter.adapterName,
    options: { usePhantomQuery: true },
    async queryRaw(query) {
      if (READ.test(query.sql)) return adapter.queryRaw(query).catch(fail);
      joined ??= join();
      const result = await adapter.queryRaw(query).catch(fail);
      // A write with RETURNING tells how many rows it changed.
      hasWritten ||= result.rows.length > 0 || result.columnNames.length === 0;
      return result;
    },
    async executeRaw(query) {
      joined ??= join();
      const count = await adapter.executeRaw(query).catch(fail);
      hasWritten ||= count > 0;
      return count;
    },
    commit() {
      joined?.commit();
      return Promise.resolve();
    },
    rollback() {
      if (hasWritten) joined?.rollback({ error: halfDone(failure) });
      else joined?.commit();
      return Promise.resolve();
    },
  };
}

function halfDone(failure: Failure | undefined): Error {
  return new Error(
    'A Prisma operation failed after it had written. To carry on after that, put it in $transaction().',
    failure && { cause: failure.error },
  );
}
