import type { Scope } from '../transaction/scope';
import type { ScopeResult } from '../transaction/scope-result';

/**
 * Handles the result of a scope whose subscriber has left. That subscriber asked for a rollback, so a
 * rollback needs no report, but an unknown outcome goes to `onError`.
 */
export function reportUnknownOutcome(scope: Scope, { outcome, failure }: ScopeResult): void {
  if (failure && outcome === 'unknown') {
    scope.supervisor.report(failure.error, 'an ending with no subscriber', scope.name);
  }
}
