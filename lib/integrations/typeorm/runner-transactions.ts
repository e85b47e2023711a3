import { noop } from 'rxjs';
import type { ObjectLiteral } from 'typeorm';
import { rejectIfThrown } from '../../adapters/stand-in/request';
import { begunInOtherTransaction } from '../../adapters/stand-in/stand-in-errors';
import { currentContext } from '../../core/context/context';
import { IllegalTransactionStateError } from '../../core/errors';
import { enclosingSessions } from '../../core/transaction/bindings';
import type { Scope } from '../../core/transaction/scope';
import type { OrmTransaction } from '../orm/orm-transaction';
import type { Runner } from './internals';
import type { Link } from './link';
import { hasHeardEndOf } from './transaction-events';

interface Entry {
  readonly transaction: OrmTransaction;
  /** It was begun with `startTransaction()`, and not for a callback. */
  readonly isManual: boolean;
  /** The runner's data, while it has the real transaction's in its place. */
  ownData?: ObjectLiteral;
}

/** The transactions that one query runner has begun. While it has none, its statements follow the caller. */
export class RunnerTransactions {
  readonly #link: Link;
  readonly #runner: Runner;
  /** From the outermost to the innermost. One that has failed stays until `rollback()`, and refuses statements. */
  #entries: Entry[] = [];
  #opening: Promise<void> | undefined;
  #hasFailedToStart = false;
  /** The scope in which the runner last ended a transaction by hand. */
  #endedIn: Scope | undefined;

  constructor(link: Link, runner: Runner) {
    this.#link = link;
    this.#runner = runner;
  }

  get hasOwn(): boolean {
    return this.#opening !== undefined || this.#innermost !== undefined;
  }

  /**
   * Whether the runner's statements are in a transaction. After its own commit the answer is no, even in a scope,
   * because callers ask in order to learn whether they still have to roll back.
   */
  get isActive(): boolean {
    if (this.hasOwn) return true;
    const scope = this.#link.database.currentScope;
    return scope !== undefined && scope !== this.#endedIn;
  }

  /** Where the runner's statements go. */
  get scope(): Scope | undefined {
    const entry = this.#innermost;
    const callers = (): Scope | undefined => this.#link.database.currentScope;
    return entry ? entry.transaction.run(callers) : callers();
  }

  /** Calls `action` in the runner's innermost transaction, or else in the caller's. */
  enter<T>(action: () => T): T {
    const entry = this.#innermost;
    if (!entry) return action();
    this.#refuseStranger(entry);
    return entry.transaction.run(action);
  }

  /** Like `enter`, but after a start or a commit that is under way, and after the listeners to the start. */
  send<T>(action: () => Promise<T>): Promise<T> {
    const change = this.#opening ?? this.#commitUnderWay();
    if (change) return change.then(() => this.send(action));
    if (this.#entries.length === 0 && !this.#link.hasSubscribers) return action();
    return rejectIfThrown(() => this.enter(() => this.#link.announceStart()?.then(action) ?? action()));
  }

  /** Makes `transaction` the runner's innermost. Gives a promise if there are listeners to its start. */
  adopt(transaction: OrmTransaction, isManual: boolean): Promise<void> | undefined {
    const entry: Entry = { transaction, isManual };
    this.#entries.push(entry);
    if (!this.#link.hasSubscribers) return undefined;
    const runner = this.#runner;
    return transaction.run(() => {
      const events = this.#link.currentEvents(transaction.scope.parent ? undefined : runner);
      if (events && events.runner !== runner && this.#entries.length === 1) {
        entry.ownData = runner.data;
        runner.data = Object.assign(events.runner.data, runner.data);
      }
      return events?.start(transaction.scope);
    });
  }

  async start(level: string | undefined): Promise<void> {
    while (this.#opening) await this.#opening.catch(noop);
    const link = this.#link;
    const options = link.optionsFor(level, this.hasOwn);
    let started: Promise<void> | undefined;
    let begun: OrmTransaction | undefined;
    this.#hasFailedToStart = false;
    try {
      // The transaction around it is announced first, so that its listeners do not work in the savepoint.
      await (this.#opening = this.send(() => link.database.begin(options)).then(
        (transaction) => {
          this.#opening = undefined;
          started = this.adopt((begun = transaction), true);
        },
        (error: unknown) => {
          this.#opening = undefined;
          throw error;
        },
      ));
      if (started) await started;
    } catch (error) {
      if (begun) await this.rollback();
      this.#hasFailedToStart = true;
      throw error;
    }
  }

  /** Resolves to whether there was a transaction to commit. */
  async commit(): Promise<boolean> {
    if (this.#opening) await this.#opening;
    const entry = this.#entryToEnd('commitTransaction()');
    if (!entry) return false;
    await entry.transaction.commit();
    this.#remove(entry);
    return true;
  }

  /** Resolves to whether a rollback was in order. It is after a start that failed, since callers cannot tell. */
  async rollback(): Promise<boolean> {
    if (this.#opening) await this.#opening.catch(noop);
    const entry = this.#entryToEnd('rollbackTransaction()');
    if (entry) await this.#rollBack(entry);
    return entry !== undefined || this.#hasFailedToStart;
  }

  /** Rolls back what was started by hand and is still open. Gives a promise if there is any. */
  abandon(): Promise<void> | undefined {
    if (this.#opening) return this.#opening.catch(noop).then(() => this.abandon());
    const entry = this.#innermost;
    if (!entry?.isManual) return undefined;
    const { supervisor, name } = entry.transaction.scope;
    return this.#rollBack(entry)
      .catch((error: unknown) => supervisor.report(error, 'the release of a query runner', name))
      .then(() => this.abandon());
  }

  /** Tells subscribers of a rollback that is about to come, while they can still use the transaction. */
  announceRollback(transaction: OrmTransaction): Promise<void> | undefined {
    const { scope } = transaction;
    if (scope.parent || !scope.isOpen) return undefined;
    return transaction.run(() => this.#link.currentEvents()?.beforeRollback());
  }

  get #innermost(): Entry | undefined {
    if (this.#entries.length === 0) return undefined;
    return this.#entries.findLast(({ transaction: { scope }, isManual }) => {
      const isCommitted = scope.isCommitting && scope.teardown.closed;
      return !(isManual && isCommitted) && !hasHeardEndOf(scope);
    });
  }

  /** Resolves before the after-hooks run, since they may use the runner. */
  #commitUnderWay(): Promise<void> | undefined {
    const entry = this.#innermost;
    if (!entry?.isManual || !entry.transaction.scope.isCommitting) return undefined;
    return new Promise((resolve) => entry.transaction.scope.teardown.add(() => resolve()));
  }

  #entryToEnd(method: string): Entry | undefined {
    const entry = this.#innermost;
    if (entry) this.#refuseStranger(entry);
    if (!entry || entry.isManual) return entry;
    const error = new IllegalTransactionStateError(
      `${method} was called for the transaction of a callback, which was rolled back instead. Return from the ` +
        'callback to commit, and throw to roll back.',
    );
    entry.transaction.scope.rollback({ error });
    throw error;
  }

  async #rollBack(entry: Entry): Promise<void> {
    try {
      const announcing = this.announceRollback(entry.transaction);
      if (announcing) await announcing;
      await entry.transaction.rollback();
    } finally {
      this.#remove(entry);
    }
  }

  #remove(entry: Entry): void {
    this.#entries = this.#entries.filter((other) => other !== entry);
    this.#endedIn = entry.transaction.scope.parent;
    if (entry.ownData) this.#runner.data = entry.ownData;
  }

  /** Keeps a concurrent transaction that shares the runner out of this one's savepoint. */
  #refuseStranger({ transaction: { scope }, isManual }: Entry): void {
    const session = isManual && scope.isOpen ? scope.parent?.unit?.transaction.session : undefined;
    if (session && this.#link.database.currentScope && !enclosingSessions(currentContext()).includes(session))
      throw begunInOtherTransaction();
  }
}
