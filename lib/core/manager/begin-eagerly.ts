import { noop } from 'rxjs';
import { subscribeIn } from '../context/subscribers';
import { statement } from '../statement/statement';
import type { Scope } from '../transaction/scope';

/** Makes a scope's transaction real now, by way of a statement that adds nothing. A failure aborts it. */
export function beginEagerly(scope: Scope, onBegun: () => void = noop): void {
  if (!scope.unit) {
    onBegun();
    return;
  }
  subscribeIn(
    scope.context,
    statement(scope.adapter, (connection) => connection.flush?.()),
    scope.teardown,
    {
      next: noop,
      error: (error) => scope.abort(error),
      complete: onBegun,
    },
  );
}
