import type { MonoTypeOperatorFunction } from 'rxjs';
import type { Context } from '../context/context';
import { contextOf, observerFor, subscribeIn } from '../context/subscribers';
import { ColdObservable } from '../transaction/cold-observable';

/** Runs everything upstream in a context made from the subscriber's, and notifies it in its own. */
export function switchContext<T>(derive: (outer: Context) => Context): MonoTypeOperatorFunction<T> {
  return (source) =>
    new ColdObservable((subscriber) => {
      subscribeIn(derive(contextOf(subscriber)), source, subscriber, observerFor(subscriber));
    });
}
