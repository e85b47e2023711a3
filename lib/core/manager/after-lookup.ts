import { noop } from 'rxjs';
import type { Scope } from '../transaction/scope';

/**
 * Holds a routed scope's work back until `lookup` has found its member, and then does the part of the opening that
 * needs the member. If either fails, the scope rolls back with that error.
 */
export function afterLookup(scope: Scope, lookup: Promise<void>, finishOpening: () => void = noop): void {
  const abort = (error: unknown): void => scope.abort(error);
  // This takes one tick, so it comes before any statement that was issued meanwhile gets a connection.
  const opened = lookup.then(() => {
    try {
      if (scope.isOpen) finishOpening();
    } catch (error) {
      abort(error);
    }
  }, abort);
  scope.ready = scope.ready?.then(() => opened) ?? opened;
}
