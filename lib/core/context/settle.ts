import { isObservable, type Subscription } from 'rxjs';
import { type Context, runIn } from './context';
import { subscribeIn } from './subscribers';

/**
 * Calls a user's function in `context` and waits for its value, Promise or Observable.
 *
 * For a value or a Promise, it resolves with an array of the one result. For an Observable, it passes the
 * values to `onValue` and resolves with an empty array. Unsubscribing `owner` unsubscribes the Observable and
 * ends the wait.
 */
export async function settle<T>(
  context: Context,
  action: () => unknown,
  owner: Subscription,
  onValue?: (value: T) => void,
): Promise<T[]> {
  // An Observable that an async function returns is meant to run, so it is subscribed too.
  // A query builder starts when it is awaited, so the await must happen in the context.
  const { result } = await runIn(context, () => boxed(action()));
  if (!isObservable(result)) return [result as T];

  let stop = (): void => undefined;
  await new Promise<void>((resolve, reject) => {
    stop = resolve;
    owner.add(stop);
    subscribeIn(context, result, owner, {
      next: (value) => onValue?.(value as T),
      error: reject,
      complete: resolve,
    });
  }).finally(() => owner.remove(stop));
  return [];
}

/** The box keeps a Promise from looking at an Observable's `then`, which would count as an `await`. */
function boxed(result: unknown): Promise<{ result: unknown }> | { result: unknown } {
  return isObservable(result) ? { result } : Promise.resolve(result).then((value) => ({ result: value }));
}
