import type { TransactionOptions } from 'sequelize';
import { IllegalTransactionStateError } from '../../core/errors';
import type { OrmTransaction } from '../orm/orm-transaction';
import type { Statement } from './driver';
import { commitError } from './errors';
import type { Handles, Owner } from './handles';
import { ImplicitCommit } from './implicit-commit';
import type { Handle } from './internals';

/** A transaction that was begun by `sequelize.transaction()`. */
export class OwnTransaction implements Owner {
  readonly handle: Handle;
  /** It has a callback, whose end decides the outcome. */
  readonly isManaged: boolean;
  /** The unmanaged transactions that were given this one as their parent, and have not ended. */
  readonly #children = new Set<OwnTransaction>();
  readonly #parent: OwnTransaction | undefined;
  readonly #handles: Handles<OwnTransaction>;
  readonly #transaction: OrmTransaction;
  readonly #implicitCommit: ImplicitCommit | undefined;
  #hasFailedToCommit = false;

  constructor(
    handles: Handles<OwnTransaction>,
    transaction: OrmTransaction,
    options: TransactionOptions,
    isManaged: boolean,
  ) {
    const { database, driver } = handles;
    const { scope } = transaction;
    this.isManaged = isManaged;
    this.#handles = handles;
    this.#transaction = transaction;
    this.#parent = handles.ownTransactionOf(options.transaction);
    if (this.#parent && !isManaged) this.#parent.#children.add(this);
    // A read-only transaction leaves DDL to the server, which refuses it.
    if (database.family === 'mysql' && scope.role === 'owner' && !transaction.handle.readOnly)
      this.#implicitCommit = new ImplicitCommit(database, driver, transaction);
    this.handle = handles.create(scope, options, this);
  }

  /** Whether DDL has ended the scope, while Sequelize's transaction goes on. */
  get hasLeftScope(): boolean {
    return this.#implicitCommit?.hasStarted === true;
  }

  send(statement: Statement): Promise<unknown> {
    const handles = this.#handles;
    return this.#implicitCommit?.intercept(statement, handles.outside) ?? handles.driver.send(statement);
  }

  async start(options: TransactionOptions): Promise<void> {
    if (options.deferrable) await this.#transaction.run(() => this.handle.setDeferrable());
  }

  /** The handle's `commit()`. */
  async commit(): Promise<void> {
    if (this.isManaged) {
      throw new IllegalTransactionStateError(
        'commit() was called on a Sequelize transaction that has a callback. It commits when the callback returns.',
      );
    }
    const finishing = this.finishWork();
    try {
      await finishing;
      if (!this.hasLeftScope) await this.#transaction.commit();
    } catch (error) {
      this.#hasFailedToCommit = true;
      throw commitError(this.#handles.sequelize, error);
    }
  }

  /** The handle's `rollback()`. With a callback, the rollback follows when that ends. */
  async rollback(): Promise<void> {
    // An error from the usual rollback in a catch block would hide the commit's, which tells the outcome.
    if (this.#hasFailedToCommit) return;
    this.#finishAs('rollback');
    if (this.isManaged) return;
    await this.#implicitCommit?.refuseRollback(undefined);
    await this.#transaction.rollback();
  }

  /** Takes no more statements, and prepares for the commit. Throws if the transaction has ended already. */
  finishWork(): Promise<unknown> | undefined {
    // In Sequelize a savepoint needs no commit of its own.
    const children = this.handle.finished ? [] : [...this.#children];
    this.#finishAs('commit');
    this.#handles.forget(this.#transaction.scope);
    if (this.hasLeftScope) return this.#implicitCommit?.finish();
    return children.length > 0 ? this.#commitAll(children) : undefined;
  }

  /** Call it when the callback has thrown `error`. Throws another if the work cannot be undone. */
  async failWork(error: unknown): Promise<void> {
    this.handle.finished = 'rollback';
    this.#handles.forget(this.#transaction.scope);
    await this.#implicitCommit?.refuseRollback(error);
  }

  async #commitAll(children: readonly OwnTransaction[]): Promise<void> {
    try {
      for (const child of children) await child.commit();
    } catch (error) {
      if (!this.isManaged) await this.#transaction.rollback();
      throw error;
    }
  }

  #finishAs(outcome: 'commit' | 'rollback'): void {
    const { finished } = this.handle;
    if (finished) {
      throw new IllegalTransactionStateError(
        `A Sequelize transaction cannot ${outcome === 'commit' ? 'commit' : 'roll back'}, because it has been ` +
          `finished with state: ${finished}.`,
      );
    }
    this.handle.finished = outcome;
    if (this.#parent) this.#parent.#children.delete(this);
  }
}
