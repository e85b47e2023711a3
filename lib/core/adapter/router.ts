import type { Context } from '../context/context';
import type { TransactionAdapter, TransactionDefinition } from './adapter';

/**
 * What the core asks of a `RoutingAdapter`. A router has no connections, so each transaction that it opens
 * runs on the member that it chooses. Each method throws if the context's key does not allow what is asked.
 */
export interface Router {
  /**
   * The context for a scope that opens in `outer`. `dependsOnOuter` is false if the scope suspends the
   * transaction there.
   */
  enter(outer: Context, dependsOnOuter: boolean, name: string | undefined): Context;
  /** The member on which a new transaction runs. */
  assign(context: Context, definition: TransactionDefinition): TransactionAdapter;
  /** The key that work in `context` has. */
  keyIn(context: Context): string | undefined;
  /** The member on which a statement runs. */
  memberFor(context: Context): TransactionAdapter;
}

/**
 * Routers are kept apart from the public adapter interface, because they take contexts, which are not public.
 */
const routers = new WeakMap<TransactionAdapter, Router>();

export function setRouter(adapter: TransactionAdapter, router: Router): void {
  routers.set(adapter, router);
}

export function routerOf(adapter: TransactionAdapter): Router | undefined {
  return adapter.covers && routers.get(adapter);
}
