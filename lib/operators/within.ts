import type { MonoTypeOperatorFunction } from 'rxjs';
import { bindScope } from '../transaction/bindings';
import type { Transaction } from '../transaction/transaction';
import { TransactionHandle } from '../transaction/transaction-handle';
import { switchContext } from './switch-context';

/** Runs everything upstream in `transaction`. It opens no scope, so it never commits or rolls back. */
export function within<T>(transaction: Transaction): MonoTypeOperatorFunction<T> {
  const scope = TransactionHandle.scopeOf(transaction, 'within()');
  return switchContext((outer) => bindScope(scope, outer));
}
