import type { Context } from '../context/context';
import { type BoundScope, detach } from './bind';
import type { Hooks } from './hooks';
import type { ScopeResult } from './scope-result';

/**
 * Runs a scope's after-hooks outside the transaction that had `context`. They run under the parent of the
 * transaction's span, whichever code ended the transaction.
 */
export function runAfterHooks(
  { hooks, adapter, unit }: BoundScope & { readonly hooks: Hooks },
  context: Context,
  { outcome }: ScopeResult,
): Promise<void> {
  const run = (): Promise<void> => hooks.after(detach(context, adapter), outcome);
  const trace = unit?.transaction.session.observation?.trace;
  return trace ? trace.leave(run) : run();
}
