import type { Observable } from 'rxjs';
import type { Isolation } from '../options/options';
import type { Outcome } from './scope-result';

/**
 * One scope's view of its transaction.
 *
 * Hooks may return a value, a Promise or an Observable, and are awaited in the order registered.
 * Those of joined and nested scopes wait for the end of the whole transaction.
 */
export interface Transaction {
  /** The scope's `name` option, or else that of the scope that it joined. */
  readonly name: string | undefined;
  /** This scope began the transaction, and will commit it. */
  readonly isNew: boolean;
  /** This scope has ended, or it is too late to change how it will. */
  readonly isCompleted: boolean;
  /** This scope's work can no longer be committed. */
  readonly isRollbackOnly: boolean;
  /** This is a `NESTED` scope inside a transaction. */
  readonly hasSavepoint: boolean;
  /** Whether the transaction was begun read-only, whatever this scope asked for. */
  readonly readOnly: boolean;
  /** The level that the transaction was begun with. `undefined` is the server's default. */
  readonly isolation: Isolation | undefined;
  /** 1, then 2 on the first retry, and so on. */
  readonly attempt: number;
  /** Aborted when the scope times out, is cancelled or loses its connection. */
  readonly signal: AbortSignal;

  /**
   * Makes the scope roll back when it ends, with no error of its own. In a joined scope, it makes the scope
   * that began the transaction fail with `UnexpectedRollbackError`.
   */
  setRollbackOnly(): void;
  /** On subscription, runs the `beforeCommit` hooks early. They run again at the commit. Emits once. */
  flush(): Observable<void>;

  /** Runs inside the transaction and may write. An error rolls back. */
  beforeCommit(hook: () => unknown): void;
  /** Runs before COMMIT or ROLLBACK. An error goes to `onError`. */
  beforeCompletion(hook: () => unknown): void;
  /** Runs outside the transaction, once this scope's work is committed. An error goes to `onError`. */
  afterCommit(hook: () => unknown): void;
  /** Runs outside the transaction, if this scope's work was undone. An error goes to `onError`. */
  afterRollback(hook: () => unknown): void;
  /** Runs last, outside the transaction, whatever the outcome. An error goes to `onError`. */
  afterCompletion(hook: (outcome: Outcome) => unknown): void;
}
