import { isObservable, type Subscription } from 'rxjs';
import { type Context, runIn } from './context';
import { subscribeIn } from './subscribers';

/**
 * Calls a user's function in `context` and waits for its value, Promise or Observable.
 *
 * An Observable's values go to `onValue`, and it is unsubscribed with `owner`. That resolves the wait,
 * which then has no result. A value or a Promise gives the one result.
 */
export async function settle<T>(
  context: Context,
  action: () => unknown,
  owner: Subscription,
  onValue?: (value: T) => void,
): Promise<T[]> {
  // An async function that returns an Observable means it to run.
  // A query builder starts when it is awaited, which must be in the context too.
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
