import type { Context } from '../context/context';
import { type BoundScope, detach } from './bind';
import type { Hooks } from './hooks';
import type { ScopeResult } from './scope-result';

/** Runs a scope's after-hooks outside the transaction that had `context`. */
export function runAfterHooks(
  scope: BoundScope & { readonly hooks: Hooks },
  context: Context,
  { outcome }: ScopeResult,
): Promise<void> {
  return outsideSpan(scope, () => scope.hooks.after(detach(context, scope.adapter), outcome));
}

/** Calls `action` under the parent of the transaction's span, whichever code ended the transaction. */
export function outsideSpan<T>({ unit }: BoundScope, action: () => T): T {
  const trace = unit?.transaction.session.observation?.trace;
  return trace ? trace.leave(action) : action();
}
