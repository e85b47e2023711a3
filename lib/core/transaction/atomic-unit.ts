import type { Subscription } from 'rxjs';
import type { Failure } from '../errors';
import type { Await } from './await-check';
import type { StatementQueue } from './statement-queue';
import type { PhysicalTransaction } from './physical-transaction';
import type { RollbackMark, ScopeResult } from './scope-result';

/**
 * Work that is kept or undone as a whole: a transaction, or a savepoint in one.
 * One scope owns it and ends it. Any number of scopes may join it.
 */
export interface AtomicUnit {
  readonly transaction: PhysicalTransaction;
  readonly parent: AtomicUnit | undefined;
  readonly queue: StatementQueue;
  rollbackOnly: RollbackMark | undefined;
  /** The Observables that were awaited in it. Each needs a subscriber by its commit. */
  awaits?: Await[];
  /** This unit, or a unit around it, has started to roll back. */
  readonly isUndone: boolean;

  /**
   * Sends BEGIN or SAVEPOINT, when a statement first needs the unit. Returns nothing if that is done already.
   */
  open(): Promise<void> | undefined;
  /** A promise to wait for, as long as work that was issued in the unit is still under way. */
  pending(): Promise<void> | undefined;
  /** The error that says why the database cannot commit the unit, if it cannot. */
  commitBlocker(): Error | undefined;
  /** Commits the transaction or releases the savepoint. Call it when nothing is pending. Never rejects. */
  commit(): Promise<ScopeResult> | ScopeResult;
  /** The synchronous first half of a rollback. After it, none of the unit's statements is sent. */
  beginRollback(): void;
  /** The second half of a rollback, which undoes the work on the server. Never rejects. */
  rollback(failure: Failure | undefined): Promise<ScopeResult>;
}

/** Whether `inner` is `outer` or one of its savepoints. */
export function isInside(inner: AtomicUnit | undefined, outer: AtomicUnit | undefined): boolean {
  return inner === outer || (inner !== undefined && isInside(inner.parent, outer));
}

/**
 * Marks `unit` rollback-only if a callback failed after its subscriber had left. Nobody receives that error,
 * so the half-done work would otherwise be committed.
 */
export function markIfUnsubscribed(
  unit: AtomicUnit | undefined,
  subscriber: Subscription,
  failure: Failure,
): void {
  if (unit && subscriber.closed) unit.rollbackOnly ??= { by: 'callback', scopeName: undefined, failure };
}
