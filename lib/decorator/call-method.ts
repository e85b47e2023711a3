import { types } from 'node:util';
import { defer, isObservable, lastValueFrom, noop, type Observable, of, throwError } from 'rxjs';
import { type Context, currentContext, runIn } from '../context/context';
import type { ScopeRequest } from '../manager/propagation';
import { refuseObservable } from '../manager/reactive-transaction-manager';
import { runScope } from '../manager/scope-run';
import { UndecidedScope } from './undecided-scope';

export type Method = (this: unknown, ...args: unknown[]) => unknown;

/** Calls a method in a scope, in the way that suits what it returns. */
export function callMethod(requestFor: () => ScopeRequest, method: Method, call: () => unknown): unknown {
  const again$ = defer(() => toSource(call()));
  if (types.isAsyncFunction(method)) return lastValueFrom(defer(() => runScope(requestFor(), () => again$)));

  const request = requestFor();
  const undecided = new UndecidedScope(request, currentContext());
  let isClaimed = false;
  /** The first attempt of the first subscription takes over from this call. Any other calls the method again. */
  const run = (first$: Observable<unknown>): Observable<unknown> =>
    defer(() => {
      let next$ = isClaimed ? again$ : first$;
      const openFirst = isClaimed ? undefined : (outer: Context) => undecided.claim(outer);
      isClaimed = true;
      const sourceFor = (): Observable<unknown> => {
        const source$ = next$;
        next$ = again$;
        return source$;
      };
      return runScope(request, sourceFor, openFirst);
    });
  /** For a call that is over before its scope is. */
  const end = (source$: Observable<unknown>, onError: (error: unknown) => void): void => {
    const once = { ...request, options: { ...request.options, retry: { count: 0 } } };
    runScope(
      once,
      () => source$,
      (outer) => undecided.claim(outer),
    ).subscribe({ error: onError });
  };

  let result: unknown;
  try {
    result = runIn(undecided.context, call);
  } catch (error) {
    end(
      throwError(() => error),
      noop,
    );
    throw error;
  }
  if (isObservable(result)) return run(result);
  if (isPromiseLike(result)) {
    const settling = Promise.resolve(result);
    // If the scope is refused, that is the caller's error, and the method's own follows from it.
    settling.catch(noop);
    return lastValueFrom(run(defer(() => toSource(settling))));
  }
  const scope = undecided.scope;
  if (scope.role === 'joined' || scope.unit?.pending() === undefined) {
    end(of(result), (error) => request.supervisor.report(error, 'a @Transactional method', scope.name));
    return result;
  }
  const error = new TypeError(
    'A @Transactional method issued statements and returned a plain value, which its caller would get before ' +
      'the commit, so they were rolled back. Return their Observable, or make the method async.',
  );
  scope.abort(error);
  throw error;
}

function toSource(result: unknown): Observable<unknown> {
  return isObservable(result) ? result : defer(() => Promise.resolve(result).then(refuseObservable));
}

function isPromiseLike(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';
}
