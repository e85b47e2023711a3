import type { MonoTypeOperatorFunction, Subscriber } from 'rxjs';
import { type Context, type ContextKey, currentContext, runIn } from '../../core/context/context';
import { contextOf, handOver, observerFor, subscribeIn } from '../../core/context/subscribers';
import { ColdObservable } from '../../core/transaction/cold-observable';
import type { Scope } from '../../core/transaction/scope';
import { TransactionHandle } from '../../core/transaction/transaction-handle';

/** A context has one handover, so each further stretch of the way needs a context of its own. */
const COPY_KEY: ContextKey<undefined> = { fallback: undefined };

/**
 * Runs everything upstream in a context made from the subscriber's. A manual transaction goes on downstream
 * with its own context: what is subscribed from it would otherwise autocommit, and with another key.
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
