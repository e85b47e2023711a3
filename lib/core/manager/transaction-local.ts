import { IllegalTransactionStateError } from '../errors';
import { aFunction } from '../options/checks';
import type { Scope } from '../transaction/scope';
import type { Transaction } from '../transaction/transaction';
import { TransactionHandle } from '../transaction/transaction-handle';
import { currentScope } from './current-transaction';
import type { ReactiveTransactionManager } from './reactive-transaction-manager';

/**
 * One value for each attempt of a real transaction, such as a DataLoader or a unit of work. Joined and nested
 * scopes share it. A retry and a `'REQUIRES_NEW'` scope each get their own.
 */
export class TransactionLocal<T> {
  readonly #create: (transaction: Transaction) => T;
  readonly #values = new WeakMap<Scope, T>();

  /**
   * `create` makes the value on first use. It gets the scope that began the transaction, so its hooks outlive
   * a savepoint in which that first use happens.
   */
  constructor(create: (transaction: Transaction) => T) {
    this.#create = aFunction(create, 'argument of new TransactionLocal()');
  }

  /**
   * The value for the caller's transaction, on `manager`'s adapter if one is given.
   *
   * @throws IllegalTransactionStateError outside a transaction, and TransactionClosedError in one that has ended.
   */
  get(manager?: ReactiveTransactionManager): T {
    const scope = currentScope(manager, 'TransactionLocal.get()');
    if (!scope) {
      throw new IllegalTransactionStateError(
        'TransactionLocal.get() was called outside a transaction. Call it under transactional() or run(), ' +
          'or check currentTransaction() first.',
      );
    }
    const { owner } = scope.requireAcceptingScope();
    if (!this.#values.has(owner)) this.#values.set(owner, this.#create(TransactionHandle.of(owner)));
    return this.#values.get(owner) as T;
  }
}
