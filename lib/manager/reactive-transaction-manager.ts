import { defer, isObservable, lastValueFrom, type Observable, type ObservableInput } from 'rxjs';
import type { TransactionAdapter } from '../adapter/adapter';
import { type ErrorHandler, Supervisor } from '../connection/supervisor';
import { aFunction, checkOptions, type Checks, invalid } from '../options/checks';
import type { ManualTransactionOptions, ResolvedOptions, TransactionOptions } from '../options/options';
import { DEFAULT_OPTIONS, resolveManualOptions, resolveOptions } from '../options/resolve-options';
import type { Transaction } from '../transaction/transaction';
import { TransactionHandle } from '../transaction/transaction-handle';
import { ManualTransactions } from './manual-transactions';
import type { ScopeRequest } from './propagation';
import { runScope } from './scope-run';

/** The options of a manager. */
export interface ManagerOptions {
  /** Options for every scope that does not set its own. */
  readonly defaults?: TransactionOptions;
  /** Gets what has no subscriber to go to: hook errors, a failed ROLLBACK. Default: a process warning. */
  readonly onError?: ErrorHandler;
}

const CHECKS: Checks<{ defaults: ResolvedOptions; onError: ErrorHandler }> = {
  defaults: (value, label) => resolveOptions(value, DEFAULT_OPTIONS, label),
  onError: aFunction,
};

/** Checks a manager and options that a user passed to `caller`. It is how operators reach the manager. */
export let requestFor: (manager: unknown, options: unknown, caller: string) => ScopeRequest;

/** Begins and ends the transactions of one adapter. Its Observables are cold. */
export class ReactiveTransactionManager {
  /** The adapter, the supervisor and the default options. */
  readonly #base: ScopeRequest;
  readonly #manual = new ManualTransactions();

  static {
    requestFor = (manager, options, caller) => {
      if (typeof manager !== 'object' || manager === null || !(#base in manager)) {
        throw invalid(`first argument of ${caller}`, manager, 'a ReactiveTransactionManager');
      }
      const base = manager.#base;
      return options === undefined ? base : { ...base, options: resolveOptions(options, base.options) };
    };
  }

  constructor(adapter: TransactionAdapter, options?: ManagerOptions) {
    if (!isAdapter(adapter)) throw invalid('adapter', adapter, 'an adapter, such as new PgAdapter(pool)');
    const { defaults = DEFAULT_OPTIONS, onError } = checkOptions(options, CHECKS, 'the manager options');
    this.#base = { adapter, supervisor: new Supervisor(onError), options: defaults };
  }

  /**
   * Opens a scope and emits it. From then on the caller must end it with `commit` or `rollback`.
   * What is subscribed from the emission runs in it. After an `await`, use `within(tx)`.
   */
  getTransaction(options?: ManualTransactionOptions): Observable<Transaction> {
    return this.#manual.begin({ ...this.#base, options: resolveManualOptions(options, this.#base.options) });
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
  execute<T>(
    work: (transaction: Transaction) => ObservableInput<T>,
    options?: TransactionOptions,
  ): Observable<T> {
    aFunction(work, 'first argument of execute()');
    return runScope(requestFor(this, options, 'execute()'), (scope) =>
      defer(() => work(TransactionHandle.of(scope))),
    );
  }

  /** Runs an async function in a scope, and resolves with its result once the scope has ended well. */
  async run<T>(
    work: (transaction: Transaction) => PromiseLike<T> | T,
    options?: TransactionOptions,
  ): Promise<T> {
    aFunction(work, 'first argument of run()');
    return lastValueFrom(
      this.execute(async (transaction) => refuseObservable(await work(transaction)), options),
    );
  }

  /** Resolves when the open transactions have ended and their connections are back. It stops none of them. */
  drain(): Promise<void> {
    return this.#base.supervisor.drain();
  }
}

function isAdapter(value: unknown): boolean {
  const adapter = value as Partial<TransactionAdapter> | null | undefined;
  // A driver's pool has a connect() too.
  return typeof adapter?.connect === 'function' && Array.isArray(adapter.isolationLevels);
}

/** Nobody would subscribe to it inside the transaction, so its statements would autocommit or never run. */
function refuseObservable<T>(result: T): T {
  if (!isObservable(result)) return result;
  throw new TypeError(
    'The function given to run() returned an Observable, which would not run in the transaction. ' +
      'Use execute(), or await it with lastValueFrom().',
  );
}
