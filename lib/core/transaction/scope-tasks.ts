import type { Failure } from '../errors';

/** A statement, a flush or an inner scope. It runs in a scope, and is terminated if that scope rolls back. */
export interface ScopeTask {
  /** Set on an inner scope, for as long as it is open. */
  readonly openScope?: { readonly name: string | undefined } | undefined;
  /**
   * Set while the task runs users' code that may still issue statements, scopes and hooks. The scope waits
   * for this promise before it starts to commit, even if the task's subscriber has left. Never rejects.
   */
  readonly runningCallback?: Promise<unknown> | undefined;
  /**
   * Stops the task. `reason` is set if the scope was aborted from outside, and `closed` makes the error to
   * use otherwise. Returns a promise if the task needs time to stop.
   */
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

  /** Returns a promise for each task that needs time to stop. */
  terminateAll(closed: () => Error, reason: Failure | undefined): Promise<unknown>[] {
    const windingDown: Promise<unknown>[] = [];
    // Terminating a task runs users' code, which can still add tasks, so this iterates the set and not a
    // copy.
    for (const task of this) {
      const terminating = task.terminate(closed, reason);
      if (terminating) windingDown.push(terminating);
    }
    return windingDown;
  }
}
