import { AsyncResource } from 'node:async_hooks';
import type { TransactionAdapter } from '../adapter/adapter';
import { acquireTimeoutOf } from '../adapter/adapter-options';
import { routerOf } from '../connection/router';
import type { Session } from '../connection/session';
import type { Supervisor } from '../connection/supervisor';
import type { Context } from '../context/context';
import { type Failure, IllegalTransactionStateError } from '../errors';
import { openScope, type ScopeRequest } from '../manager/propagation';
import { bind, type Binding, bindingFor, bindScope } from '../transaction/bindings';
import { activeTransactionIn } from '../transaction/active-transaction';
import type { Scope } from '../transaction/scope';

/**
 * The scope of a decorated method that may turn out to return an Observable. An Observable belongs in the
 * context of its subscriber, which is not known yet, so the scope opens at subscription. If the method's own
 * code needs a scope sooner, the scope opens at that moment, in the context of the call.
 */
export class UndecidedScope implements Binding {
  readonly adapter: TransactionAdapter;
  /** The context in which the method runs. */
  readonly context: Context;
  readonly onOpen: (() => void)[] = [];
  readonly #request: ScopeRequest;
  readonly #caller: Context;
  /** `onBegin` reads the caller's AsyncLocalStorage values, and not those of the code that first needs the scope. */
  readonly #call: AsyncResource | undefined;
  #scope: Scope | undefined;
  #refusal: Failure | undefined;
  #timer: NodeJS.Timeout | undefined;
  #isReleased = false;

  constructor(request: ScopeRequest, caller: Context) {
    this.adapter = request.adapter;
    this.#request = request;
    this.#caller = caller;
    this.#call = request.onBegin && new AsyncResource('TransactionalCall');
    this.context = bind(caller, this);
  }

  get isUndecided(): boolean {
    return !this.#scope;
  }

  get isReleased(): boolean {
    return this.#isReleased;
  }

  get supervisor(): Supervisor {
    return this.#request.supervisor;
  }

  /** Throws if the propagation refuses the call. */
  get scope(): Scope {
    if (this.#scope) return this.#scope;
    const scope = this.#call?.runInAsyncScope(() => this.#open(this.#caller)) ?? this.#open(this.#caller);
    if (this.#isReleased) {
      scope.commit();
      return scope;
    }
    const idleLimit = acquireTimeoutOf(scope.unit?.transaction.session.adapter ?? this.adapter);
    this.#timer = setTimeout(() => this.#abandon(scope), idleLimit);
    void scope.ended.then(() => clearTimeout(this.#timer));
    return scope;
  }

  get session(): Session | undefined {
    return this.scope.unit?.transaction.session;
  }

  /** Hands the scope over to the code that will end it, whose context is `outer`. */
  claim(outer: Context): Scope {
    clearTimeout(this.#timer);
    const scope = this.#scope;
    if (!scope) return this.#open(outer);
    try {
      if (scope.isOpen && outer !== this.#caller) this.#move(scope, outer);
    } catch (error) {
      scope.abort(error);
    }
    return scope;
  }

  /**
   * For a method that returned a plain value: hands the scope, if one was opened, to the code that will end
   * it. Otherwise no scope is opened, since that would open the caller's undecided scope too. Work that comes
   * later finds a scope that has ended.
   */
  release(): Scope | undefined {
    clearTimeout(this.#timer);
    const around = bindingFor(this.#caller, this.adapter);
    // A method that keeps scheduling itself must not build an endless chain of undecided scopes.
    if (around instanceof UndecidedScope && around.#isReleased && around.isUndecided) return this.scope;
    this.#isReleased = true;
    return this.#scope;
  }

  #open(outer: Context): Scope {
    if (this.#refusal) throw this.#refusal.error;
    try {
      this.#scope = openScope(this.#request, outer);
      for (const listener of this.onOpen.splice(0)) listener();
      return this.#scope;
    } catch (error) {
      this.#refusal = { error };
      throw error;
    }
  }

  /**
   * Gives the rest of the work the subscriber's routing keys and other transactions. Throws if the work began
   * in another transaction, or with another key, than the subscriber has.
   */
  #move(scope: Scope, outer: Context): void {
    if (!this.#fitsIn(outer)) throw this.#misplaced(scope);
    scope.context = bindScope(scope, outer);
  }

  #fitsIn(outer: Context): boolean {
    const router = routerOf(this.adapter);
    if (router?.keyIn(outer) !== router?.keyIn(this.#caller)) return false;
    const { propagation } = this.#request.options;
    if (propagation === 'REQUIRES_NEW' || propagation === 'NOT_SUPPORTED') return true;
    return (
      activeTransactionIn(outer, this.adapter)?.unit === activeTransactionIn(this.#caller, this.adapter)?.unit
    );
  }

  #abandon(scope: Scope): void {
    const error = this.#illegal(
      `began work before it returned its Observable, and nobody subscribed, so ${describeOutcome(scope)}. Subscribe`,
    );
    scope.abort(error);
    scope.supervisor.report(error, 'a @Transactional method', scope.name);
  }

  #misplaced(scope: Scope): Error {
    return this.#illegal(
      `began work when it was called, and was then subscribed in another transaction or with another routing ` +
        `key, so ${describeOutcome(scope)}. Call it where it is subscribed`,
    );
  }

  #illegal(what: string): Error {
    return new IllegalTransactionStateError(`A @Transactional method ${what}, or put its body in defer().`, {
      transactionName: this.#request.options.name,
    });
  }
}

function describeOutcome({ unit }: Scope): string {
  return unit ? 'the work was rolled back' : 'it was stopped, but what it had sent ran in no transaction';
}
