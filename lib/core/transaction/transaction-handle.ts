import type { Observable } from 'rxjs';
import { IllegalTransactionStateError } from '../errors';
import { aFunction, invalid } from '../options/checks';
import type { Isolation } from '../options/options';
import { ColdObservable } from './cold-observable';
import { flush } from './flush';
import type { HookPhase } from './hooks';
import type { Scope } from './scope';
import type { Transaction } from './transaction';
import type { Outcome } from './scope-result';

/**
 * The `Transaction` that users get for a scope. It keeps the scope's methods and connection out of their
 * reach.
 */
export class TransactionHandle implements Transaction {
  readonly #scope: Scope;

  private constructor(scope: Scope) {
    this.#scope = scope;
  }

  static of(scope: Scope): Transaction {
    return (scope.handle ??= new TransactionHandle(scope));
  }

  /** The scope behind a value that a user passed to `caller`. */
  static scopeOf(value: unknown, caller: string): Scope {
    if (typeof value === 'object' && value !== null && #scope in value) return value.#scope;
    throw invalid(`argument of ${caller}`, value, 'a Transaction');
  }

  get name(): string | undefined {
    return this.#scope.name;
  }

  get isNew(): boolean {
    return this.#scope.role === 'owner';
  }

  get isCompleted(): boolean {
    return !this.#scope.isOpen;
  }

  get isRollbackOnly(): boolean {
    const { unit, isOpen } = this.#scope;
    for (let scope: Scope | undefined = this.#scope; scope; scope = scope.parent) {
      if (scope.unit && (scope.wantsRollback || scope.isRolledBack || scope.unit.rollbackOnly)) return true;
    }
    return isOpen && unit?.commitBlocker() !== undefined;
  }

  get hasSavepoint(): boolean {
    return this.#scope.role === 'nested';
  }

  get readOnly(): boolean {
    return this.#scope.unit?.transaction.definition.readOnly ?? false;
  }

  get isolation(): Isolation | undefined {
    return this.#scope.unit?.transaction.definition.isolation;
  }

  get attempt(): number {
    return this.#scope.unit?.transaction.attempt ?? 1;
  }

  get signal(): AbortSignal {
    return this.#scope.limits.signal;
  }

  setRollbackOnly(): void {
    const scope = this.#scope;
    if (!scope.unit) {
      throw new IllegalTransactionStateError(
        'setRollbackOnly() was called in a scope with no transaction, whose statements are committed ' +
          "already. Give the scope propagation 'REQUIRED'.",
        { transactionName: scope.name },
      );
    }
    if (scope.isRolledBack || scope.unit.isUndone) return;
    if (scope.isOpen && scope.role !== 'joined') {
      scope.wantsRollback = true;
    } else {
      // The work belongs to another scope's unit, or has been handed to one, so that whole unit must roll
      // back.
      const { unit } = scope.requireAcceptingScope();
      if (unit) unit.rollbackOnly ??= { by: 'scope', scopeName: scope.name, failure: undefined };
    }
  }

  flush(): Observable<void> {
    return new ColdObservable((subscriber) => flush(this.#scope.requireAcceptingScope(), subscriber));
  }

  beforeCommit(hook: () => unknown): void {
    this.#register('beforeCommit', hook);
  }

  beforeCompletion(hook: () => unknown): void {
    this.#register('beforeCompletion', hook);
  }

  afterCommit(hook: () => unknown): void {
    this.#register('afterCommit', hook);
  }

  afterRollback(hook: () => unknown): void {
    this.#register('afterRollback', hook);
  }

  afterCompletion(hook: (outcome: Outcome) => unknown): void {
    this.#register('afterCompletion', hook);
  }

  #register(phase: HookPhase, hook: unknown): void {
    const scope = this.#scope.requireAcceptingScope();
    scope.hooks.add(phase, aFunction(hook, `argument of ${phase}()`), scope.unit);
  }
}
