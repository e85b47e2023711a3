import { currentContext } from '../context/context';
import { bindingFor, innermostScope } from '../transaction/bindings';
import type { Scope } from '../transaction/scope';
import type { Transaction } from '../transaction/transaction';
import { TransactionHandle } from '../transaction/transaction-handle';
import { defaultRequestOf, type ReactiveTransactionManager } from './reactive-transaction-manager';

/**
 * The innermost scope of the running code, for `manager`'s adapter if one is given. The result is `undefined`
 * wherever statements would autocommit, and has `isCompleted` set where they would be refused.
 */
export function currentTransaction(manager?: ReactiveTransactionManager): Transaction | undefined {
  const scope = currentScope(manager, 'currentTransaction()');
  return scope && TransactionHandle.of(scope.acceptingScope ?? scope);
}

/** The innermost scope of the running code, if it has a transaction. It may have ended. */
export function currentScope(
  manager: ReactiveTransactionManager | undefined,
  caller: string,
): Scope | undefined {
  const context = currentContext();
  const scope =
    manager === undefined
      ? innermostScope(context)
      : bindingFor(context, defaultRequestOf(manager, caller).adapter)?.scope;
  return scope?.unit && scope;
}
