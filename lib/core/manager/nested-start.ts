import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Context, currentContext } from '../context/context';
import type { TransactionAdapter } from '../adapter/adapter';
import { bindingFor } from '../transaction/bindings';
import type { ActiveTransaction } from '../transaction/active-transaction';
import { inExclusiveTurn } from '../statement/exclusive-turn';
import { Savepoint } from '../transaction/savepoint';
import type { Scope } from '../transaction/scope';

/**
 * Opens a nested scope in a transaction that has participants. They share their memory among all scopes, so the
 * scope's work must wait for `ready`: until the work before it has ended, and their changes are written.
 */
export function openAfterFlush(
  active: ActiveTransaction,
  outer: Context,
  open: (savepoint: Savepoint) => Scope,
): Scope {
  const { participants } = active.scope.hooks;
  const flushing = inExclusiveTurn(active, outer, async () => {
    // Code that has just had its result may be about to change something, which is not the savepoint's work.
    await nextTurn();
    for (const participant of participants) if (scope.isOpen) await participant.flush(false);
    if (scope.isOpen) savepoint.onEnd = participants.map((each) => each.enterSavepoint(scope));
  });
  const savepoint: Savepoint = new Savepoint(active.unit, active.queue);
  const scope: Scope = open(savepoint);
  scope.ready = flushing.catch((error: unknown) => scope.abort(error));
  return scope;
}

/**
 * Calls `action`, a part of a nested scope's work that cannot wait for `ready`. It throws if that changes what the
 * participants hold, because the change would be written before the savepoint. If it returns a promise and the
 * change comes in the microtasks that follow, the caller's transaction or savepoint can only roll back.
 */
export function callBeforeReady<T>(adapter: TransactionAdapter, action: () => T): T {
  const binding = bindingFor(currentContext(), adapter);
  const caller = binding?.isUndecided ? undefined : binding?.scope;
  if (!caller?.hooks.participants.length) return action();
  const checks = caller.hooks.participants.map((participant) => participant.forbidChanges(caller));
  let result: T;
  let goesOn = false;
  // This is set first, so that it comes before the flush for the savepoint.
  setImmediate(() => {
    if (goesOn) for (const check of checks) check.failOrPass();
  });
  try {
    result = action();
  } finally {
    for (const check of checks) check.undoOrPass();
  }
  goesOn = result instanceof Promise;
  return result;
}
