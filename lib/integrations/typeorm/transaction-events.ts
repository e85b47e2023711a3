import type { DataSource } from 'typeorm';
import { type ContextKey, currentContext, runIn } from '../../core/context/context';
import type { AtomicUnit } from '../../core/transaction/atomic-unit';
import { bindScope } from '../../core/transaction/bindings';
import type { Scope } from '../../core/transaction/scope';
import { TransactionHandle } from '../../core/transaction/transaction-handle';
import type { Runner } from './internals';

/** The transaction whose start the running code is a listener to. */
const STARTING: ContextKey<TransactionEvents | undefined> = { fallback: undefined };

/** The transaction whose outcome the running code is a listener to. */
const ENDED: ContextKey<Scope | undefined> = { fallback: undefined };

/** Whether the caller was told that the transaction of `scope` is over, and so means to work outside it. */
export function hasHeardEndOf(scope: Scope): boolean {
  return !scope.isOpen && currentContext().get(ENDED) === scope.owner;
}

/**
 * Tells a DataSource's subscribers about one real transaction, whoever began it. It starts, for them, when TypeORM
 * first takes part. Savepoints are not announced, because their commit decides nothing.
 */
export class TransactionEvents {
  /** The `queryRunner` of all events in the transaction, so that subscribers can keep state on it or by it. */
  readonly runner: Runner;
  readonly #owner: Scope;
  #starting: Promise<void> | undefined;
  #hasStarted = false;
  /** Where the listeners to the start have sent statements, such as a SET LOCAL. */
  #preparedIn: AtomicUnit | undefined;
  #hasAnnouncedRollback = false;

  constructor(dataSource: DataSource, owner: Scope, beginner: Runner | undefined) {
    this.runner = beginner ?? dataSource.createQueryRunner();
    this.#owner = owner;
    const transaction = TransactionHandle.of(owner);
    // A beforeCommit hook would also run at each flush().
    transaction.beforeCompletion(() => (owner.isRolledBack ? this.beforeRollback() : this.#beforeCommit()));
    transaction.afterCommit(() => this.#afterEnd('AfterTransactionCommit'));
    transaction.afterRollback(() => this.beforeRollback());
    transaction.afterRollback(() => this.#afterEnd('AfterTransactionRollback'));
    if (!beginner) transaction.afterCompletion(() => this.runner.release());
  }

  /**
   * Announces the start unless that is done. Gives a promise if the caller, who is in `scope`, must wait for the
   * listeners. If one has failed, it rejects for the rest of the transaction.
   */
  start(scope: Scope | undefined): Promise<void> | undefined {
    const context = currentContext();
    if (context.get(STARTING) === this && !this.#hasStarted) {
      this.#preparedIn ??= scope?.unit;
      return undefined;
    }
    // A savepoint has taken the listeners' statements with it, and the rest of the transaction needs them.
    if (this.#hasStarted && this.#preparedIn?.isUndone && scope?.acceptingScope) {
      this.#hasStarted = false;
      this.#starting = this.#preparedIn = undefined;
    }
    if (this.#hasStarted) return undefined;
    return (this.#starting ??= runIn(context.with(STARTING, this), () => this.#announceStart()));
  }

  /** The listeners' statements go to the transaction, so they are refused if it has begun to roll back. */
  async beforeRollback(): Promise<void> {
    if (this.#hasAnnouncedRollback) return;
    this.#hasAnnouncedRollback = true;
    const owner = this.#owner;
    try {
      await runIn(bindScope(owner, currentContext()), () => this.#announce('BeforeTransactionRollback'));
    } catch (error) {
      owner.supervisor.report(error, 'a beforeTransactionRollback subscriber', owner.name);
    }
  }

  async #announceStart(): Promise<void> {
    await this.#announce('BeforeTransactionStart');
    await this.#announce('AfterTransactionStart');
    this.#hasStarted = true;
  }

  async #beforeCommit(): Promise<void> {
    try {
      await this.#starting;
      await this.#announce('BeforeTransactionCommit');
    } catch (error) {
      this.#owner.rollback({ error });
    }
  }

  #afterEnd(event: string): Promise<void> {
    return runIn(currentContext().with(ENDED, this.#owner), () => this.#announce(event));
  }

  #announce(event: string): Promise<void> {
    return this.runner.broadcaster.broadcast(event);
  }
}
