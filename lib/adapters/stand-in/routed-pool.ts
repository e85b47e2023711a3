import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';

type Factory = (router: TransactionAdapter) => object;

const factories = new WeakMap<TransactionAdapter, Factory>();

/**
 * Tells how to make a stand-in like `adapter`'s own whose statements go through a router. A router imports no driver,
 * so it cannot make one by itself. Its members are of one kind, so it gives the connections that `adapter` does.
 */
export function offerRoutedPool<Connection extends AdapterConnection>(
  adapter: TransactionAdapter<Connection>,
  create: (router: TransactionAdapter<Connection>) => object,
): void {
  factories.set(adapter, create as Factory);
}

/** The `pool` of a router whose members are like `template`, if that kind has one. */
export function routedPoolLike(template: TransactionAdapter, router: TransactionAdapter): object | undefined {
  return factories.get(template)?.(router);
}
