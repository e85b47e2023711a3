import type { TransactionAdapter } from '../../core/adapter/adapter';

/**
 * For each SQL adapter, a function that makes a stand-in like its own `db.pool` whose statements go through `router`.
 * A router imports no driver, so it cannot make one by itself.
 */
export const routedPoolFactories: WeakMap<TransactionAdapter, (router: TransactionAdapter) => object> =
  new WeakMap();
