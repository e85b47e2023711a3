import {
  defer,
  isObservable,
  lastValueFrom,
  type Observable,
  type ObservableInput,
  type ObservedValueOf,
} from 'rxjs';
import type { TransactionAdapter } from '../adapter/adapter';
import { anAdapter } from '../adapter/adapter-options';
import { type ErrorHandler, Supervisor } from '../connection/supervisor';
import { aBoolean, aFunction, aString, checkOptions, type Checks, invalid } from '../options/checks';
import type { ManualTransactionOptions, ResolvedOptions, TransactionOptions } from '../options/options';
import { DEFAULT_OPTIONS, resolveManualOptions, resolveOptions } from '../options/resolve-options';
import { asWholeSource } from '../statement/batch-run';
import { ColdObservable } from '../transaction/cold-observable';
import type { Transaction } from '../transaction/transaction';
import { TransactionHandle } from '../transaction/transaction-handle';
import { setAdoption } from './hand-subscriptions';
import { ManualTransactions } from './manual-transactions';
import { nameManager } from './named-managers';
import { listOpenTransactions, type OpenTransaction } from './open-transactions';
import type { ScopeRequest } from './propagation';
import { runScope } from './scope-run';

/** The options of a manager. */
export interface ManagerOptions {
  /**
   * Whether a chain that is subscribed by hand inside one of its scopes belongs to that scope. For that, the first
   * such manager wraps `Observable.prototype.subscribe`. Default: `true`.
   */
  readonly adoptSubscriptions?: boolean | undefined;
  /** Options for every scope that does not set its own. */
  readonly defaults?: TransactionOptions | undefined;
  /**
   * The name by which `@Transactional(name)` finds this manager. A later manager of that name replaces it.
   * `@Transactional()` finds `'default'`.
   */
  readonly name?: string | undefined;
  /**
   * Runs in each transaction that this manager begins, before the first statement: the place for `SET LOCAL`.
   * It may return a Promise or an Observable, and its error rolls back. With no statement, it does not run.
   */
  readonly onBegin?: ((transaction: Transaction) => unknown) | undefined;
  /**
   * Receives the errors that have no subscriber to go to, such as a hook's error or a failed ROLLBACK.
   * Default: a process warning.
   */
  readonly onError?: ErrorHandler | undefined;
}

const CHECKS: Checks<Omit<ManagerOptions, 'defaults'> & { defaults: ResolvedOptions }> = {
  defaults: (value, label) => resolveOptions(value, DEFAULT_OPTIONS, label).options,
  onError: aFunction,
  name: aString,
  adoptSubscriptions: aBoolean,
  onBegin: aFunction,
};

/** Each manager's adapter, supervisor and default options, where operators can reach them and users cannot. */
const defaultRequests = new WeakMap<object, ScopeRequest>();

/** Checks a manager that a user passed to `caller`, and returns what it opens scopes with by default. */
export function defaultRequestOf(manager: object, caller: string): ScopeRequest {
  const base = defaultRequests.get(manager);
  if (!base) throw invalid(`first argument of ${caller}`, manager, 'a ReactiveTransactionManager');
  return base;
}

/** Checks a scope's options, and lays them over the defaults. */
export function withOptions(base: ScopeRequest, options: TransactionOptions | undefined): ScopeRequest {
  return options === undefined ? base : { ...base, ...resolveOptions(options, base.options) };
}

/** Begins and ends the transactions of one adapter. Its Observables are cold. */
export class ReactiveTransactionManager {
  readonly #base: ScopeRequest;
  readonly #manual = new ManualTransactions();

  constructor(adapter: TransactionAdapter, options?: ManagerOptions) {
    anAdapter(adapter, 'adapter');
    const {
      defaults = DEFAULT_OPTIONS,
      name,
      onBegin,
      onError,
      adoptSubscriptions = true,
    } = checkOptions(options, CHECKS, 'manager options');
    this.#base = { adapter, supervisor: new Supervisor(onError), onBegin, options: defaults, own: {} };
    defaultRequests.set(this, this.#base);
    setAdoption(this.#base.supervisor, adoptSubscriptions);
    if (name !== undefined) nameManager(name, this);
  }

  /**
   * Opens a scope and emits it. From then on the caller must end it with `commit` or `rollback`.
   * What is subscribed from the emission runs in it. After an `await`, use `within(tx)`.
   */
  getTransaction(options?: ManualTransactionOptions): Observable<Transaction> {
    return this.#manual.begin({ ...this.#base, ...resolveManualOptions(options, this.#base.options) });
  }

  /** Commits a transaction from `getTransaction`. Emits once, when the connection is back. */
  commit(transaction: Transaction): Observable<void> {
    return this.#manual.commit(transaction);
  }

  /** Rolls back a transaction from `getTransaction`, unless it is rolled back already. Emits once. */
  rollback(transaction: Transaction): Observable<void> {
    return this.#manual.rollback(transaction);
  }

  /** Like `transactional()`, for work that needs the `Transaction`. `work` is called for each attempt. */
  execute<Source extends ObservableInput<unknown>>(
    work: (transaction: Transaction) => Source,
    options?: TransactionOptions,
  ): Observable<ObservedValueOf<Source>> {
    aFunction(work, 'first argument of execute()');
    return runScope(withOptions(this.#base, options), (scope) =>
      defer(() => {
        const source = work(TransactionHandle.of(scope));
        return (
          source instanceof Promise ? source.then(refuseObservable) : asWholeSource(scope, source)
        ) as Source;
      }),
    );
  }

  /**
   * Runs an async function in a scope, and resolves with its result once the scope has ended without an
   * error.
   */
  async run<T>(
    work: (transaction: Transaction) => PromiseLike<T> | T,
    options?: TransactionOptions,
  ): Promise<T> {
    aFunction(work, 'first argument of run()');
    return lastValueFrom(this.execute(async (transaction) => work(transaction), options));
  }

  /** The transactions that this manager has begun and not yet ended, oldest first. It shows no SQL. */
  openTransactions(): readonly OpenTransaction[] {
    return listOpenTransactions(this.#base.supervisor);
  }

  /** Resolves when the open transactions have ended and their connections are back. It stops none of them. */
  drain(): Promise<void> {
    return this.#base.supervisor.drain();
  }
}

/**
 * Throws if `result` is an Observable. Nobody would subscribe to it inside the transaction, so its statements
 * would autocommit or never run.
 */
export function refuseObservable<T>(result: T): T {
  if (!isObservable(result)) return result;
  ColdObservable.dismiss(result);
  throw new TypeError(
    "A scope's function resolved with an Observable, which would not run in the transaction. Await it " +
      'with lastValueFrom(), or use execute() with a function that is not async.',
  );
}
