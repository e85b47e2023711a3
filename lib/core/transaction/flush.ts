import { type Subscriber, Subscription } from 'rxjs';
import { contextOf, observerFor } from '../context/subscribers';
import { bindScope } from './bindings';
import type { ScopeTask } from './scope-tasks';
import type { Scope } from './scope';
import { markIfUnsubscribed } from './atomic-unit';

/**
 * Runs a scope's `beforeCommit` hooks early. Like a statement that was sent, the flush finishes even if its
 * subscriber leaves.
 */
export function flush(scope: Scope, subscriber: Subscriber<void>): void {
  const observer = observerFor(subscriber);
  const running = new Subscription();
  let finish = (): void => undefined;
  const task: ScopeTask = {
    runningCallback: new Promise<void>((resolve) => (finish = resolve)),
    terminate(closed, reason) {
      running.unsubscribe();
      queueMicrotask(() => observer.error(reason ? reason.error : closed()));
      return undefined;
    },
  };

  scope.addTask(task);
  void scope.hooks
    .beforeCommit(bindScope(scope, contextOf(subscriber)), scope.unit, running)
    .catch((error: unknown) => {
      markIfUnsubscribed(scope.effectiveScope.unit, subscriber, { error });
      throw error;
    })
    .finally(() => {
      scope.removeTask(task);
      finish();
    })
    .then(
      () => {
        if (running.closed) return;
        observer.next();
        observer.complete();
      },
      (error: unknown) => observer.error(error),
    );
}
