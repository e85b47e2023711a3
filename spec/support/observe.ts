import { expect } from 'chai';
import {
  catchError,
  defer,
  EMPTY,
  from,
  isObservable,
  lastValueFrom,
  Observable,
  throwError,
  toArray,
} from 'rxjs';

export const boom = new Error('boom');
export const boom$ = throwError(() => boom);
export const swallow = catchError(() => EMPTY);

/** Everything that the source emits. */
export const values = <T>(source: Observable<T>) => lastValueFrom(source.pipe(toArray()));

/** The last value. */
export const value = <T>(source: Observable<T>) => lastValueFrom(source);

/** The error of a Promise, or of an Observable that must emit nothing before it. */
export async function failure(work: Observable<unknown> | Promise<unknown>) {
  const { seen, ended } = isObservable(work) ? watch(work) : watch(from(work));
  const { error, completed } = await ended;
  expect(completed, 'completed without an error').to.equal(false);
  expect(seen, 'values before the error').to.eql([]);
  return error;
}

/** Subscribes and records. */
export function watch<T>(source: Observable<T>) {
  const seen: T[] = [];
  const end = deferred<{ completed: boolean; error? }>();
  const subscription = source.subscribe({
    next: (emitted) => seen.push(emitted),
    error: (error) => end.resolve({ completed: false, error }),
    complete: () => end.resolve({ completed: true }),
  });
  return { seen, ended: end.promise, unsubscribe: () => subscription.unsubscribe() };
}

export function deferred<T = void>() {
  let resolve!: (result: T) => void;
  const promise = new Promise<T>((settle) => (resolve = settle));
  return { promise, resolve };
}

/** A step that never ends, and a promise for the moment at which a chain reaches it. */
export function hang() {
  const { promise, resolve } = deferred();
  return { reached: promise, hang$: new Observable<never>(() => resolve()) };
}

/** A step that calls `action` and emits nothing. */
export const step = (action: () => unknown) =>
  defer(() => {
    action();
    return EMPTY;
  });

export const ids = (count: number) => Array.from({ length: count }, (_, index) => index + 1);
