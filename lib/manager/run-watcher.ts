import type { Context, ContextKey } from '../context/context';

/** How a scope's last attempt ended. A rollback that it asked for, and a `noRollbackFor` error, are failures. */
export type Verdict = 'succeeded' | 'failed' | 'cancelled';

/** Follows one subscription to a scope through all its attempts. */
export interface RunWatch {
  /** What the scope is opened in. */
  readonly context: Context;
  /** Called once, before the subscriber is told. */
  end(verdict: Verdict): void;
}

/** Lets a source, such as a queue's consumer, learn what became of the scopes opened for its values. */
export const RUN_WATCHER: ContextKey<((outer: Context) => RunWatch) | undefined> = { fallback: undefined };
