import type { Failure } from '../errors';

/** A statement, a flush or an inner scope, which cannot go on once its scope has ended badly. */
export interface ScopeTask {
  /** Set on an inner scope, for as long as it is open. */
  readonly openScope?: { readonly name: string | undefined } | undefined;
  /**
   * Set while it runs users' code that may still issue statements, scopes and hooks. Its scope waits for
   * that before it starts to commit, even if the subscriber has left. Never rejects.
   */
  readonly runningCallback?: Promise<unknown> | undefined;
  /** `reason` is set if the scope was interrupted. The promise is for what it has to wind down. */
  terminate(closed: () => Error, reason: Failure | undefined): Promise<unknown> | undefined;
}

/** The work that is under way in one scope. */
export class ScopeTasks extends Set<ScopeTask> {
  get openScope(): ScopeTask['openScope'] {
    for (const { openScope } of this) if (openScope) return openScope;
    return undefined;
  }

  get runningCallback(): ScopeTask['runningCallback'] {
    for (const { runningCallback } of this) if (runningCallback) return runningCallback;
    return undefined;
  }

  /** Returns what the members have to wind down. */
  terminateAll(closed: () => Error, reason: Failure | undefined): Promise<unknown>[] {
    const windingDown: Promise<unknown>[] = [];
    // Evicting runs users' code, which can still add to the set, so this walks no copy of it.
    for (const task of this) {
      const terminating = task.terminate(closed, reason);
      if (terminating) windingDown.push(terminating);
    }
    return windingDown;
  }
}
