import { firstValueFrom, fromEvent, isObservable, takeUntil } from 'rxjs';
import { Context, runIn } from '../../core/context/context';
import { untraced } from '../../core/events/tracing';
import { describeKey } from './routing-errors';
import { aFoundTarget, type RoutingSettings, type Target } from './routing-options';

/** A key's target, or `undefined` for a key that is not known. */
export type Answer = Target | undefined;

/** Calls the user's `lookup`, and checks its answer. The result is a promise only if the answer takes time. */
export function ask(
  lookup: RoutingSettings['lookup'],
  key: string,
  timeout: { readonly signal: AbortSignal },
): Answer | Promise<Answer> {
  const check = (found: unknown): Answer =>
    found === undefined || found === null
      ? undefined
      : aFoundTarget(found, `result of the lookup for ${describeKey(key)}`);
  const call = (): Answer | Promise<Answer> => {
    // A signal is costly, and a lookup whose answers are not kept is asked for each statement.
    const found = lookup?.(key, {
      get signal() {
        return timeout.signal;
      },
    });
    if (isObservable(found)) {
      const limited = found.pipe(takeUntil(fromEvent(timeout.signal, 'abort')));
      return firstValueFrom(limited, { defaultValue: undefined }).then(check);
    }
    const isThenable = typeof (found as Partial<PromiseLike<unknown>> | undefined)?.then === 'function';
    return isThenable ? Promise.resolve(found).then(check) : check(found);
  };
  // The answer is shared, and a pool that the lookup opens must not keep the first caller's context for life.
  return runIn(Context.EMPTY, untraced(call));
}
