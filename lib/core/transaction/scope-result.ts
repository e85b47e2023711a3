import type { Failure } from '../errors';

/** How a transaction ended. `'unknown'` includes one that may be committed in part. */
export type Outcome = 'committed' | 'rolled-back' | 'unknown';

/** How a scope ended. A scope that asked for its rollback has no `failure`. */
export interface ScopeResult {
  readonly outcome: Outcome;
  readonly failure?: Failure | undefined;
}

export const COMMITTED: ScopeResult = { outcome: 'committed' };

/** Why a transaction or savepoint can only roll back. */
export interface RollbackMark {
  /** What set the mark: a joined scope, a `use()` callback or `flush()` that failed with no subscriber, or a participant. */
  readonly by: 'scope' | 'callback' | 'participant';
  readonly scopeName: string | undefined;
  readonly failure: Failure | undefined;
}
