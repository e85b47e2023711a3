/** Drizzle's cache is shared by all callers, so it must hold only committed rows. */
import { TransactionHandle } from '../../core/transaction/transaction-handle';
import type { JoinedDatabase } from '../orm/joined-database';
import type { OrmTransaction } from '../orm/orm-transaction';
import { cacheOf, type QueryCache, type Session } from './internals';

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

/** `cache` for a transaction's handle, whose statements are in `transaction` wherever they are called from. */
export function cacheIn(transaction: OrmTransaction, cache: QueryCache): QueryCache {
  return new Proxy(cache, {
    get(target, key): unknown {
      const member: unknown = Reflect.get(target, key);
      if (typeof member !== 'function' || key === 'constructor') return member;
      return (...args: unknown[]) => transaction.run((): unknown => Reflect.apply(member, target, args));
    },
  });
}
