import type { MonoTypeOperatorFunction } from 'rxjs';
import {
  defaultRequestOf,
  type ReactiveTransactionManager,
  withOptions,
} from '../manager/reactive-transaction-manager';
import { runScope } from '../manager/scope-run';
import type { TransactionOptions } from '../options/options';

/**
 * Runs everything upstream in a transaction, one for each subscription. Completion commits, and an error
 * or unsubscribing rolls back. Values are held until the commit, so a value received is committed.
 *
 * @throws TypeError at once, if an option is not valid.
 */
export function transactional<T>(
  manager: ReactiveTransactionManager,
  options?: TransactionOptions,
): MonoTypeOperatorFunction<T> {
  const request = withOptions(defaultRequestOf(manager, 'transactional()'), options);
  return (source) => runScope(request, () => source);
}
