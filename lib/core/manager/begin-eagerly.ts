import { noop } from 'rxjs';
import { subscribeIn } from '../context/subscribers';
import { statement } from '../statement/statement';
import type { Scope } from '../transaction/scope';

/** Takes a connection and sends BEGIN now, by running an empty statement. A failure aborts the scope. */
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
