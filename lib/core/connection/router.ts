import type { TransactionAdapter, TransactionDefinition } from '../adapter/adapter';
import { type Context, currentContext } from '../context/context';
import type { Session, SessionSetup } from './session';

/** The session of a member that a router chose. The member is not evicted until the session closes. */
export interface RoutedSession extends Session {
  /** Keeps the member from eviction for longer, until the function that this returns is called. */
  holdMember(): () => void;
}

/**
 * What the core asks of a `RoutingAdapter`. A router has no connections, so each transaction that it opens
 * runs on the member that it chooses. A method that chooses throws if the context's key does not allow it.
 */
export interface Router {
  /**
   * The context for a scope that opens in `outer`. `dependsOnOuter` is false if the scope suspends the
   * transaction there.
   */
  enter(outer: Context, dependsOnOuter: boolean, name: string | undefined): Context;
  /**
   * Refuses a scope that found no routed transaction to join, and would go round a member's. Gives a promise if that
   * depends on a lookup.
   */
  checkOutsideMembers(outer: Context, name: string | undefined): Promise<void> | undefined;
  /** The session for a new transaction or, with no `definition`, for work outside one. */
  openSession(setup: SessionSetup, context: Context, definition?: TransactionDefinition): RoutedSession;
  /** The key that work in `context` has. */
  keyIn(context: Context): string | undefined;
  /** The member on which a statement runs, or the router's own adapter until the lookup has answered. */
  memberFor(context: Context): TransactionAdapter;
  /** The member of the context's transaction or else the primary for its key, if that is known by now. */
  knownMemberIn(context: Context): TransactionAdapter | undefined;
  /** That primary, if `context` is in a transaction on it that the router did not begin. */
  enclosingMember(context: Context): TransactionAdapter | undefined;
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

/** The adapter whose settings hold for a statement of `adapter`. */
export function knownMemberOf(adapter: TransactionAdapter, context?: Context): TransactionAdapter {
  return routerOf(adapter)?.knownMemberIn(context ?? currentContext()) ?? adapter;
}

/**
 * The adapter under which `adapter`'s statements find their scope in `context`. A router's statements also join the
 * transaction of its member's own manager, or of an `XaAdapter` that covers the member.
 */
export function joiningAdapter<Adapter extends TransactionAdapter>(
  adapter: Adapter,
  context: Context,
): Adapter {
  return (routerOf(adapter)?.enclosingMember(context) as Adapter | undefined) ?? adapter;
}
