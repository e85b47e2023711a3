/**
 * Notices an Observable that was awaited and never subscribed. `await` looks up `then`, finds nothing and gives the
 * Observable back, so its statements do not run. That cannot be refused on the spot, because programs pass
 * Observables through Promises and subscribe later.
 */
import { type Context, currentContext } from '../context/context';
import { IllegalTransactionStateError } from '../errors';
import { hasUndecidedScope, innermostScope } from './bindings';

/** Outside a transaction there is no commit to wait for, so a subscriber gets this many ms to come. */
const WARNING_DELAY = 100;
const MAX_WARNINGS = 100;

const REMEDY = 'Use await lastValueFrom(…), since an Observable runs only when it is subscribed.';

/** One Observable, as far as this module follows it. */
export interface Awaitable {
  /** What `transactionsBegun()` gave at its last subscription, or -1. */
  readonly subscribedAt: number;
}

let begun = 0;
/** The places that have been warned of. */
const warned = new Set<string | undefined>();

/** A clock that tells a subscription during a transaction from one before it. */
export function transactionsBegun(): number {
  return begun;
}

export function countTransaction(): number {
  return ++begun;
}

/** An `await` in a transaction or savepoint, with the stack that leads to it. */
export interface Await {
  readonly observable: Awaitable;
  readonly site: { readonly stack?: string };
}

/** Called by the `then` getter, which `top` is. */
export function noteAwait(observable: Awaitable, top: () => unknown): void {
  const context = currentContext();
  const noted: Await = { observable, site: {} };
  Error.captureStackTrace(noted.site, top);
  // To ask for an undecided scope would open it, and it is about to open if its method returns a Promise.
  if (hasUndecidedScope(context)) queueMicrotask(() => file(noted, context));
  else file(noted, context);
}

/** The error for the first of `awaits` that has had no subscriber since transaction number `since` began. */
export function neverSubscribed(
  awaits: readonly Await[] | undefined,
  since: number,
  transactionName: string | undefined,
): Error | undefined {
  const missed = awaits?.find(({ observable }) => observable.subscribedAt < since);
  if (!missed) return undefined;
  const message = `An Observable was awaited and never subscribed, so the work was rolled back. ${REMEDY}`;
  return at(missed, new IllegalTransactionStateError(message, { transactionName }));
}

function file(noted: Await, context: Context): void {
  const scope = hasUndecidedScope(context) ? undefined : innermostScope(context);
  const unit = scope?.live?.unit;
  if (unit) {
    // A subscription can only follow, so a loop that awaits one Observable after another keeps no list.
    const awaits = (unit.awaits ??= []);
    if ((awaits.at(-1)?.observable.subscribedAt ?? -1) >= unit.transaction.number) awaits.pop();
    awaits.push(noted);
  } else if (!scope?.effectiveScope.isRolledBack && noted.observable.subscribedAt < 0) {
    setTimeout(warnUnlessSubscribed, WARNING_DELAY, noted);
  }
}

function warnUnlessSubscribed(noted: Await): void {
  if (noted.observable.subscribedAt >= 0) return;
  const place = noted.site.stack?.split('\n').find((frame) => /:\d+\)?$/.test(frame));
  if (warned.has(place)) return;
  if (warned.size >= MAX_WARNINGS) warned.clear();
  warned.add(place);
  const warning = new Error(
    `An Observable was awaited and has not been subscribed, so it has not run. ${REMEDY}`,
  );
  process.emitWarning(at(noted, Object.assign(warning, { name: 'TransactionWarning' })));
}

function at({ site }: Await, error: Error): Error {
  error.stack = site.stack?.replace(/^.*/, () => `${error.name}: ${error.message}`);
  return error;
}
