import { currentContext } from '../context/context';
import { bindingFor, innermostScope } from '../transaction/bindings';
import type { Transaction } from '../transaction/transaction';
import { TransactionHandle } from '../transaction/transaction-handle';
import { defaultRequestOf, type ReactiveTransactionManager } from './reactive-transaction-manager';

/**
 * The innermost scope of the running code, for `manager`'s adapter if one is given. The result is `undefined`
 * wherever statements would autocommit, and has `isCompleted` set where they would be refused.
 */
export function currentTransaction(manager?: ReactiveTransactionManager): Transaction | undefined {
  const context = currentContext();
  const scope =
    manager === undefined
      ? innermostScope(context)
      : bindingFor(context, defaultRequestOf(manager, 'currentTransaction()').adapter)?.scope;
  return scope?.unit && TransactionHandle.of(scope.acceptingScope ?? scope);
}
