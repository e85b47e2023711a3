/**
 * Notices an Observable that was awaited and never subscribed. `await` looks up `then`, finds nothing and gives the
 * Observable back, so its statements do not run. That cannot be refused on the spot, because programs pass
 * Observables through Promises and subscribe later.
 */
import { type Context, currentContext } from '../context/context';
import { type Await, type Awaitable, REMEDY, withStackOf } from './await-check';
import { innermostScope, undecidedIn } from './bindings';

/** Outside a transaction there is no commit to wait for, so a subscriber gets this many ms to come. */
const WARNING_DELAY = 100;
const MAX_WARNINGS = 100;

/** The places that have been warned of. */
const warned = new Set<string | undefined>();

/** Called by the `then` getter, which `top` is. */
export function noteAwait(observable: Awaitable, top: () => unknown): void {
  const context = currentContext();
  const noted: Await = { observable, site: {} };
  Error.captureStackTrace(noted.site, top);
  // To ask for an undecided scope would open it, and it is about to open if its method returns a Promise.
  if (undecidedIn(context)) queueMicrotask(() => recordAwait(noted, context));
  else recordAwait(noted, context);
}

function recordAwait(noted: Await, context: Context): void {
  const undecided = undecidedIn(context);
  undecided?.onOpen?.push(() => recordAwait(noted, context));
  const scope = undecided ? undefined : innermostScope(context);
  const unit = scope?.acceptingScope?.unit;
  if (unit) {
    // The last entry is dropped once it is subscribed, so that a long loop of awaits keeps no list.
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
  process.emitWarning(withStackOf(noted, Object.assign(warning, { name: 'TransactionWarning' })));
}
