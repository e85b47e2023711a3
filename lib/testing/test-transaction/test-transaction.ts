import { setImmediate as nextTurn } from 'node:timers/promises';
import { noop } from 'rxjs';
import type { ConnectionHost, TransactionAdapter } from '../../core/adapter/adapter';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import { IllegalTransactionStateError, UnsupportedTransactionOptionError } from '../../core/errors';
import { aTimeout, checkOptions, type Checks, invalid, oneOf } from '../../core/options/checks';
import { type Isolation, ISOLATIONS } from '../../core/options/options';
import { inTestTransaction } from '../../adapters/stand-in/in-test-transaction';
import { finishesWithin } from '../../core/timing/deadline';
import { SharedConnection } from './shared-connection';
import { ConnectionScheduler } from './connection-scheduler';

/** This is below mocha's 2 s, so that the report of open work arrives before the hook times out. */
const DEFAULT_END_TIMEOUT = 1_000;

/** The options of a `TestTransaction`. */
export interface TestTransactionOptions {
  /** The level of the one real transaction, and so of all that run in it. Default: the server's. */
  readonly isolation?: Isolation | undefined;
  /** Milliseconds that `end()` waits for work that is still open. Default: 1,000. */
  readonly endTimeout?: number | undefined;
}

const CHECKS: Checks<TestTransactionOptions> = { isolation: oneOf(ISOLATIONS), endTimeout: aTimeout };

/** The state of one test, from `begin()` to `end()`. */
interface Run {
  readonly shared: SharedConnection;
  readonly scheduler: ConnectionScheduler;
  readonly opened: Promise<void>;
  commits: boolean;
  ending?: Promise<void>;
}

/**
 * Runs all the work of an adapter, from anywhere in the process, in one transaction that is rolled back after
 * the test. The transactions of the code under test become savepoints, and still end by themselves.
 */
export class TestTransaction {
  readonly #adapter: TransactionAdapter;
  readonly #options: TestTransactionOptions;
  #run: Run | undefined;
  #restore: () => void = noop;

  constructor(adapter: TransactionAdapter, options?: TestTransactionOptions) {
    if (typeof (adapter as Partial<TransactionAdapter> | null | undefined)?.connect !== 'function')
      throw invalid('first argument of new TestTransaction()', adapter, 'an adapter');
    this.#adapter = adapter;
    this.#options = checkOptions(options, CHECKS, 'TestTransaction options');
    checkSupport(adapter, this.#options.isolation);
  }

  /** Whether `begin()` has been called, and `end()` not yet. */
  get isActive(): boolean {
    return this.#run !== undefined && !this.#run.ending;
  }

  /** Takes a connection and begins. It may be called again once `end()` has settled. */
  async begin(): Promise<void> {
    const adapter = this.#adapter;
    if (inTestTransaction.has(adapter)) {
      throw new IllegalTransactionStateError(
        `This ${adapter.name} adapter is in a test transaction already. Await end() first, and run the ` +
          'tests that share an adapter one at a time.',
      );
    }
    const shared: SharedConnection = new SharedConnection(adapter, this.#options.isolation, (error) =>
      scheduler.failAll(error),
    );
    const scheduler = new ConnectionScheduler(shared, acquireTimeoutOf(adapter));
    this.#restore = overrideConnect(adapter, (host) => scheduler.connect(host));
    const opened = shared.open();
    this.#run = { shared, scheduler, opened, commits: false };
    try {
      await opened;
    } catch (error) {
      this.#finish();
      throw error;
    }
    scheduler.open();
  }

  /** Makes the coming `end()` commit. The next `begin()` starts without the flag. */
  flagForCommit(): void {
    if (!this.#run || !this.isActive)
      throw new IllegalTransactionStateError('flagForCommit() needs a test transaction. Call begin() first.');
    this.#run.commits = true;
  }

  /**
   * Waits for open work, then rolls back, or commits if flagged. Rejects if work stayed open, or if the
   * transaction had ended early. With no test transaction it does nothing.
   */
  async end(): Promise<void> {
    const run = this.#run;
    if (run) await (run.ending ??= run.opened.then(() => this.#end(run), noop));
  }

  async #end({ shared, scheduler, commits }: Run): Promise<void> {
    const limit = this.#options.endTimeout ?? DEFAULT_END_TIMEOUT;
    try {
      await finishesWithin(limit, scheduler.idle());
      scheduler.close();
      const { openWork } = scheduler;
      if (openWork.length === 0) {
        await shared.end(commits);
        return;
      }
      const error = stillOpen(openWork, limit);
      shared.failWith(error);
      scheduler.failAll(error);
      await shared.destroy();
      // The hooks of the work that was cut off must not reach the real database.
      await nextTurn();
      shared.check();
    } finally {
      this.#finish();
    }
  }

  #finish(): void {
    this.#restore();
    this.#run = undefined;
  }
}

/** Shadows `connect` on the instance. Returns a function that undoes it. */
function overrideConnect(
  adapter: TransactionAdapter,
  connect: (host: ConnectionHost) => unknown,
): () => void {
  const own = Object.getOwnPropertyDescriptor(adapter, 'connect');
  Object.defineProperty(adapter, 'connect', { value: connect, configurable: true, writable: true });
  inTestTransaction.add(adapter);
  return () => {
    inTestTransaction.delete(adapter);
    if (own) Object.defineProperty(adapter, 'connect', own);
    else Reflect.deleteProperty(adapter, 'connect');
  };
}

function checkSupport(adapter: TransactionAdapter, isolation: Isolation | undefined): void {
  if (adapter.covers) {
    throw new UnsupportedTransactionOptionError(
      `${adapter.name} is made of other adapters. Give each of those a TestTransaction of its own.`,
    );
  }
  if (!adapter.supportsSavepoints) {
    throw new UnsupportedTransactionOptionError(
      `${adapter.name} has no savepoints, so a transaction inside a test transaction could not roll back ` +
        'by itself. Empty the database after each test instead.',
    );
  }
  if (isolation && !adapter.isolationLevels.includes(isolation))
    throw new UnsupportedTransactionOptionError(`${adapter.name} has no isolation level '${isolation}'.`);
}

function stillOpen(work: readonly string[], limit: number): Error {
  return new IllegalTransactionStateError(
    `The test transaction was rolled back with work still open ${limit} ms after end(): ` +
      `${[...new Set(work)].join(', ')}. Wait for that work in the test, or raise endTimeout.`,
  );
}
