/** Lets the library's own integrations keep changes in memory in step with a transaction and its savepoints. */
import type { TransactionAdapter } from '../adapter/adapter';
import { membersOf } from '../adapter/members';
import type { BoundScope } from './bind';

/** Holds changes of one transaction in memory, as an ORM's unit of work does. */
export interface Participant {
  /**
   * Writes the changes, in the caller's scope. It is called after the `beforeCommit` hooks, before a savepoint
   * and at a savepoint's end. `isFinal` means that the transaction is about to commit.
   */
  flush(isFinal: boolean): Promise<void> | undefined;
  /**
   * A savepoint has the transaction to itself from now on, and its work is about to start.
   * The function that this returns is called at its end, before any other work goes on.
   */
  enterSavepoint(scope: BoundScope): (isUndone: boolean) => void;
  /** `caller` is starting work that belongs in a savepoint which has yet to begin. */
  forbidChanges(caller: BoundScope): ChangeCheck;
  /** Called before the after-hooks. */
  end(isCommitted: boolean): void;
}

/** Looks for changes since `forbidChanges()`. */
export interface ChangeCheck {
  /** For when no other code has run: undoes them, and throws. */
  undoOrPass(): void;
  /** For when they could be anybody's: leaves the caller nothing but a rollback. */
  failOrPass(): void;
}

interface Listener {
  /** Called with the scope that begins a transaction, before its work starts. */
  onBegin(owner: BoundScope): void;
}

let listeners: WeakMap<TransactionAdapter, Set<Listener>> | undefined;

/** Those who hear of each new transaction on `adapter`, or on a composite that it is a member of. */
export function beginListenersOf(adapter: TransactionAdapter): Set<Listener> {
  listeners ??= new WeakMap();
  const own = listeners.get(adapter) ?? new Set();
  listeners.set(adapter, own);
  return own;
}

export function announceBegin(adapter: TransactionAdapter, owner: BoundScope): void {
  if (!listeners) return;
  for (const listener of listeners.get(adapter) ?? []) listener.onBegin(owner);
  for (const member of membersOf.get(adapter) ?? []) announceBegin(member, owner);
}
