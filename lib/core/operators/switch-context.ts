import type { MonoTypeOperatorFunction } from 'rxjs';
import type { Context } from '../context/context';
import { contextOf, observerFor, subscribeIn } from '../context/subscribers';
import { ColdObservable } from '../transaction/cold-observable';

/**
 * Runs everything upstream in a context derived from the subscriber's. The subscriber is notified in its own
 * context.
 */
export function switchContext<T>(derive: (outer: Context) => Context): MonoTypeOperatorFunction<T> {
  return (source) =>
    new ColdObservable((subscriber) => {
      subscribeIn(derive(contextOf(subscriber)), source, subscriber, observerFor(subscriber));
    });
}
