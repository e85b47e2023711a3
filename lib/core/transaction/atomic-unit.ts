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
  mark: RollbackMark | undefined;
  /** The Observables that were awaited in it. Each needs a subscriber by its commit. */
  awaits?: Await[];
  /** It, or a unit around it, has started to roll back. */
  readonly isUndone: boolean;

  /** Makes it real on the server, on first need. Returns nothing if it is real already. */
  open(): Promise<void> | undefined;
  /** Something to wait for, while work that was issued is still under way. */
  pending(): Promise<void> | undefined;
  /** What the database has against committing it. */
  veto(): Error | undefined;
  /** Never rejects. Call it when nothing is pending. */
  commit(): Promise<ScopeResult> | ScopeResult;
  /** The synchronous first half of a rollback, after which nothing more of it is sent. */
  beginRollback(): void;
  /** Never rejects. */
  rollback(failure: Failure | undefined): Promise<ScopeResult>;
}

/** Whether `inner` is `outer` or one of its savepoints. */
export function isInside(inner: AtomicUnit | undefined, outer: AtomicUnit | undefined): boolean {
  return inner === outer || (inner !== undefined && isInside(inner.parent, outer));
}

/** If nobody will hear that a callback stopped half-way, that half must not be committed. */
export function markIfUnheard(
  unit: AtomicUnit | undefined,
  subscriber: Subscription,
  failure: Failure,
): void {
  if (unit && subscriber.closed) unit.mark ??= { by: 'callback', scopeName: undefined, failure };
}
