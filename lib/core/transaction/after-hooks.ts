import type { Context } from '../context/context';
import { detach } from './bindings';
import type { Scope } from './scope';
import type { ScopeResult } from './atomic-unit';

/** Runs them outside the transaction that had `context`, and under its span's parent, whoever ended it. */
export function runAfterHooks(
  { hooks, adapter, unit }: Scope,
  context: Context,
  { outcome }: ScopeResult,
): Promise<void> {
  const run = (): Promise<void> => hooks.after(detach(context, adapter), outcome);
  const trace = unit?.transaction.session.observation?.trace;
  return trace ? trace.leave(run) : run();
}
