import type { Context, ContextKey } from '../context/context';

/** How a scope's last attempt ended. A rollback that it asked for, and a `noRollbackFor` error, are failures. */
export type RunOutcome = 'succeeded' | 'failed' | 'cancelled';

/** Follows one subscription to a scope through all its attempts. */
export interface RunWatch {
  /** The context in which the scope is opened. */
  readonly context: Context;
  /** Called once, before the subscriber is told. */
  end(verdict: RunOutcome): void;
}

type RunWatcher = (outer: Context) => RunWatch | undefined;

/** Lets a source, such as a queue's consumer, learn what became of the scopes opened for its values. */
export const RUN_WATCHER: ContextKey<RunWatcher | undefined> = { fallback: undefined };

let fallbackWatcher: RunWatcher | undefined;

/** Sets the watcher for contexts that have none, such as that of a timer which passes a source's values on. */
export function setFallbackWatcher(watcher: RunWatcher | undefined): void {
  fallbackWatcher = watcher;
}

export function watchRun(outer: Context): RunWatch | undefined {
  return (outer.get(RUN_WATCHER) ?? fallbackWatcher)?.(outer);
}
