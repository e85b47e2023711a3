import type { Scope } from '../transaction/scope';
import type { ScopeResult } from '../transaction/scope-result';

/** For an ending whose subscriber has left. A rollback is what it asked for, but a doubt must reach somebody. */
export function reportUnheard(scope: Scope, { outcome, failure }: ScopeResult): void {
  if (failure && outcome === 'unknown') {
    scope.supervisor.report(failure.error, 'an ending with no subscriber', scope.name);
  }
}
