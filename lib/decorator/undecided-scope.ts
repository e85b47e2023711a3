import type { TransactionAdapter } from '../adapter/adapter';
import { acquireTimeoutOf } from '../adapter/adapter-options';
import type { Session } from '../connection/session';
import type { Context } from '../context/context';
import { type Failure, IllegalTransactionStateError } from '../errors';
import { openScope, type ScopeRequest } from '../manager/propagation';
import { bind, type Binding } from '../transaction/bindings';
import { placeIn } from '../transaction/place';
import type { Scope } from '../transaction/scope';

/**
 * The scope of a method that may turn out to return an Observable. That belongs in the context of its
 * subscriber, which is not known yet, so the scope opens there later. If the method's own code needs a
 * scope sooner, it opens then, in the context of the call.
 */
export class UndecidedScope implements Binding {
  readonly adapter: TransactionAdapter;
  /** What the method is called in. */
  readonly context: Context;
  readonly #request: ScopeRequest;
  readonly #caller: Context;
  #scope: Scope | undefined;
  #refusal: Failure | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(request: ScopeRequest, caller: Context) {
    this.adapter = request.adapter;
    this.#request = request;
    this.#caller = caller;
    this.context = bind(caller, this);
  }

  get isUndecided(): boolean {
    return !this.#scope;
  }

  /** Throws if the propagation refuses the call. */
  get scope(): Scope {
    if (this.#scope) return this.#scope;
    const scope = this.#open(this.#caller);
    this.#timer = setTimeout(() => this.#abandon(scope), acquireTimeoutOf(this.adapter));
    void scope.ended.then(() => clearTimeout(this.#timer));
    return scope;
  }

  get session(): Session | undefined {
    return this.scope.unit?.transaction.session;
  }

  /** Gives the scope to whoever will end it, and has the context `outer`. */
  claim(outer: Context): Scope {
    clearTimeout(this.#timer);
    const scope = this.#scope;
    if (!scope) return this.#open(outer);
    try {
      if (scope.isOpen && !this.#fitsIn(outer)) scope.abort(this.#misplaced());
    } catch (error) {
      scope.abort(error);
    }
    return scope;
  }

  #open(outer: Context): Scope {
    if (this.#refusal) throw this.#refusal.error;
    try {
      return (this.#scope = openScope(this.#request, outer));
    } catch (error) {
      this.#refusal = { error };
      throw error;
    }
  }

  #fitsIn(outer: Context): boolean {
    const { propagation } = this.#request.options;
    if (outer === this.#caller || propagation === 'REQUIRES_NEW' || propagation === 'NOT_SUPPORTED')
      return true;
    return placeIn(outer, this.adapter)?.unit === placeIn(this.#caller, this.adapter)?.unit;
  }

  #abandon(scope: Scope): void {
    const error = this.#illegal(
      'began work before it returned its Observable, and nobody subscribed, so the work was rolled back. Subscribe',
    );
    scope.abort(error);
    scope.supervisor.report(error, 'a @Transactional method', scope.name);
  }

  #misplaced(): Error {
    return this.#illegal(
      'began work when it was called, and was then subscribed in another transaction, so the work was rolled ' +
        'back. Call it inside that transaction',
    );
  }

  #illegal(what: string): Error {
    return new IllegalTransactionStateError(`A @Transactional method ${what}, or put its body in defer().`, {
      transactionName: this.#request.options.name,
    });
  }
}
