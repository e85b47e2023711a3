import { types } from 'node:util';
import { defer, isObservable, lastValueFrom, noop, type Observable, throwError } from 'rxjs';
import { currentContext, runIn } from '../context/context';
import { withCallSite } from '../events/call-sites';
import type { ScopeRequest } from '../manager/propagation';
import { refuseObservable } from '../manager/reactive-transaction-manager';
import { runScope } from '../manager/scope-run';
import { asWholeSource } from '../statement/batch-run';
import { ColdObservable } from '../transaction/cold-observable';
import type { Scope } from '../transaction/scope';
import { callBeforeReady } from '../manager/nested-start';
import { UndecidedScope } from './undecided-scope';

export type Method = (this: unknown, ...args: unknown[]) => unknown;

/** Calls a method in a scope, in the way that suits what it returns. */
export function callMethod(requestFor: () => ScopeRequest, method: Method, call: () => unknown): unknown {
  const again = (scope: Scope): Observable<unknown> => defer(() => asWholeSource(scope, toSource(call())));
  if (types.isAsyncFunction(method)) return lastValueFrom(defer(() => runScope(requestFor(), again)));

  const request = withCallSite(requestFor());
  const undecided = new UndecidedScope(request, currentContext());
  try {
    const start = (): unknown => runIn(undecided.context, () => startIfThenable(call()));
    const result =
      request.options.propagation === 'NESTED' ? callBeforeReady(request.adapter, start) : start();
    if (isObservable(result)) return takeOver(request, undecided, result, again);
    if (result instanceof Promise)
      return lastValueFrom(takeOver(request, undecided, toSource(result), again));
    const scope = undecided.release();
    if (scope) commitAtOnce(scope);
    return result;
  } catch (error) {
    // The error is replayed as a source's error, so that the rollback rules apply. There is no retry, because
    // the caller gets the error at once.
    const once = { ...request, options: { ...request.options, retry: { count: 0 } } };
    runScope(
      once,
      () => throwError(() => error),
      (outer) => undecided.claim(outer),
    ).subscribe({ error: noop });
    throw error;
  }
}

/** A lazy thenable, such as a query builder, does its work in the context in which `then` is called. */
function startIfThenable(result: unknown): unknown {
  if (isObservable(result) || !isPromiseLike(result)) return result;
  const settling = new Promise((resolve, reject) => void result.then(resolve, reject));
  // If the scope is refused, the caller gets that error. The method's own rejection only follows from it, and
  // must not count as unhandled.
  settling.catch(noop);
  return settling;
}

/**
 * The first attempt of the first subscription uses the result and the scope of the call that was made
 * already. Every other attempt or subscription calls the method again.
 */
function takeOver(
  request: ScopeRequest,
  undecided: UndecidedScope,
  result$: Observable<unknown>,
  again: (scope: Scope) => Observable<unknown>,
): Observable<unknown> {
  let claimed: Scope | undefined;
  // Both are made here, where the caller's line is on the stack for a report of a long transaction.
  const later$ = runScope(request, again);
  let next$ = runScope(
    request,
    (scope) => (scope === claimed ? result$ : again(scope)),
    (outer) => (claimed = undecided.claim(outer)),
  );
  return new ColdObservable((subscriber) => {
    const source$ = next$;
    next$ = later$;
    source$.subscribe(subscriber);
  });
}

/** Ends the scope of a method that returned a plain value. Throws if work in it is still under way. */
function commitAtOnce(scope: Scope): void {
  const { role, unit, supervisor } = scope;
  if (role !== 'joined' && unit?.pending()) {
    const error = returnedEarly();
    scope.abort(error);
    throw error;
  }
  const couldCommit = scope.isOpen && !scope.wantsRollback && !unit?.rollbackOnly;
  scope.commit();
  // An inner call is still open.
  if (couldCommit && scope.isRolledBack) throw returnedEarly();
  void scope.ended.then(({ failure }) => {
    if (failure) supervisor.report(failure.error, 'a @Transactional method', scope.name);
  });
}

function returnedEarly(): Error {
  return new TypeError(
    'A @Transactional method began work and returned a plain value, which its caller would get before ' +
      'the commit, so the work was rolled back. Return its Observable, or make the method async.',
  );
}

function toSource(result: unknown): Observable<unknown> {
  return isObservable(result) ? result : defer(() => Promise.resolve(result).then(refuseObservable));
}

function isPromiseLike(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';
}
