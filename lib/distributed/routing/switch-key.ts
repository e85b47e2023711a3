import type { MonoTypeOperatorFunction, Subscriber } from 'rxjs';
import { type Context, type ContextKey, currentContext, runIn } from '../../core/context/context';
import { contextOf, handOver, observerFor, subscribeIn } from '../../core/context/subscribers';
import { ColdObservable } from '../../core/transaction/cold-observable';
import type { Scope } from '../../core/transaction/scope';
import { TransactionHandle } from '../../core/transaction/transaction-handle';

/**
 * Setting this key makes a copy of a context. A context can have only one handover (see `handOver`), so each
 * `withKey()` that passes a transaction downstream needs a copy of its own.
 */
const COPY_KEY: ContextKey<undefined> = { fallback: undefined };

/**
 * Runs everything upstream in a context derived from the subscriber's. A transaction from `getTransaction()`
 * is emitted in its own context, because work that is subscribed from that emission would otherwise
 * autocommit, and with another key.
 */
export function switchKey<T>(addKey: (outer: Context) => Context): MonoTypeOperatorFunction<T> {
  return (source) =>
    new ColdObservable((subscriber) => {
      const outer = contextOf(subscriber);
      const keyed = addKey(outer);
      const observer = observerFor(subscriber);
      const next = (value: T): void => {
        const scope = value instanceof TransactionHandle && TransactionHandle.scopeOf(value, 'withKey()');
        // Only a handover lets a value arrive in another context than the keyed one.
        if (scope && scope.isOpen && currentContext() !== keyed)
          emitInTransaction(scope, value, subscriber, outer);
        else observer.next(value);
      };
      subscribeIn(keyed, source, subscriber, { ...observer, next });
    });
}

function emitInTransaction<T>(scope: Scope, handle: T, subscriber: Subscriber<T>, outer: Context): void {
  const context = currentContext().with(COPY_KEY, undefined);
  void scope.ended.then(handOver(subscriber, outer, context));
  runIn(context, () => subscriber.next(handle));
}
