import type { DataSource, QueryRunner } from 'typeorm';
import { TransactionHandle } from '../../core/transaction/transaction-handle';
import { sharedCache } from '../orm/find-database';
import type { JoinedRunner } from './joined-runner';
import type { Link } from './link';
import { overlay } from './overlay';
import { CALLER } from './wiring';

type Cache = NonNullable<DataSource['queryResultCache']>;

/**
 * Keeps transactions away from the DataSource's query result cache, also one that `setOptions()` brings later. What
 * they stored would show their rows to others, and what they read would hide their own writes.
 */
export function guardResultCache(link: Link): void {
  const { dataSource } = link;
  let cache = dataSource.queryResultCache && guarded(dataSource.queryResultCache, link);
  Object.defineProperty(dataSource, 'queryResultCache', {
    get: () => cache,
    set(next: Cache | undefined) {
      if (next && link.database.isRouted) throw sharedCache(CALLER);
      cache = next && guarded(next, link);
    },
  });
}

function guarded(cache: Cache, link: Link): Cache {
  const isBypassed = (runner: QueryRunner | undefined): boolean =>
    link.seesUncommitted || runner?.isTransactionActive === true;

  /** An entry that is removed before the commit could be filled again with the old rows. */
  const invalidate = async (
    runner: QueryRunner | undefined,
    action: (runner?: QueryRunner) => Promise<void>,
  ): Promise<void> => {
    const scope =
      (runner as Partial<JoinedRunner> | undefined)?.transactions?.scope ?? link.database.currentScope;
    if (!scope) return action(runner);
    TransactionHandle.of(scope).afterCompletion((outcome) => outcome !== 'rolled-back' && action());
  };

  return overlay(cache, {
    getFromCache: (options, runner) =>
      isBypassed(runner) ? Promise.resolve(undefined) : cache.getFromCache(options, runner),
    storeInCache: (options, saved, runner) =>
      isBypassed(runner) ? Promise.resolve() : cache.storeInCache(options, saved, runner),
    remove: (identifiers, runner) => invalidate(runner, (on) => cache.remove(identifiers, on)),
    clear: (runner) => invalidate(runner, (on) => cache.clear(on)),
  });
}
