/** Drizzle's cache is shared by all callers, so it must hold only committed rows. */
import { TransactionHandle } from '../../core/transaction/transaction-handle';
import type { JoinedDatabase } from '../orm/joined-database';
import { cacheOf, type Session } from './internals';

/**
 * In a transaction, reads go past the session's cache, and what a write invalidates is invalidated again after the
 * commit, since others can cache the old rows until then. The cache itself is changed, because a statement that
 * was prepared earlier holds on to it.
 */
export function keepCacheCommitted(session: Session, database: JoinedDatabase): void {
  const cache = cacheOf(session);
  if (!cache) return;

  for (const name of ['get', 'put'] as const) {
    const method = cache[name].bind(cache);
    cache[name] = (...args) => (database.currentScope ? Promise.resolve() : method(...args));
  }

  const invalidate = cache.onMutate.bind(cache);
  cache.onMutate = cache.invalidate = (...args) => {
    const scope = database.currentScope?.acceptingScope;
    if (scope) {
      const transaction = TransactionHandle.of(scope);
      transaction.afterCommit(() => invalidate(...args));
      transaction.afterCompletion((outcome) => outcome === 'unknown' && invalidate(...args));
    }
    return invalidate(...args);
  };
}
