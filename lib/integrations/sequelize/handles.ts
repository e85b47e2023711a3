import type { TransactionOptions } from 'sequelize';
import { currentContext, runIn } from '../../core/context/context';
import { IllegalTransactionStateError } from '../../core/errors';
import { aFunction } from '../../core/options/checks';
import { detach } from '../../core/transaction/bindings';
import type { Scope } from '../../core/transaction/scope';
import { TransactionHandle } from '../../core/transaction/transaction-handle';
import type { JoinedDatabase } from '../orm/joined-database';
import { runInScope } from '../orm/orm-transaction';
import { connectionFor } from './connection';
import type { Driver, Queryable, Statement } from './driver';
import type { Handle, Instance } from './internals';

type Run = <T>(action: () => T) => T;

/** What stands behind the handle of a transaction that Sequelize began. */
export interface Owner {
  readonly isManaged: boolean;
  send(statement: Statement): Promise<unknown>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
}

/** Gives each scope one of Sequelize's `Transaction` objects, whose statements run in that scope. */
export class Handles<Own extends Owner = Owner> {
  /** Replaced when Sequelize joins another manager of the same adapter. */
  database: JoinedDatabase;
  readonly sequelize: Instance;
  readonly driver: Driver;
  /** The connection for statements with no transaction. */
  readonly autocommit: Queryable;
  readonly #ofScopes = new WeakMap<Scope, Handle>();
  readonly #links = new WeakMap<object, { readonly run: Run; readonly own: Own | undefined }>();

  constructor(sequelize: Instance, database: JoinedDatabase, driver: Driver) {
    this.sequelize = sequelize;
    this.database = database;
    this.driver = driver;
    this.autocommit = this.#connectionFor(this.outside, driver);
  }

  /** The transaction of a call that names none. */
  get current(): Handle | undefined {
    const scope = this.database.currentScope;
    if (scope) return this.#ofScopes.get(scope) ?? this.create(scope, {}, undefined);
    // Tests put an unmanaged transaction into the namespace of useCLS() by hand.
    const given = this.sequelize.Sequelize._cls?.get('transaction') as Handle | undefined;
    return this.ownTransactionOf(given)?.isManaged === false ? given : undefined;
  }

  /** Calls `action` with no transaction, which is what `transaction: null` asks for. */
  readonly outside: Run = (action) =>
    this.database.currentScope
      ? runIn(detach(currentContext(), this.database.profile.adapter), action)
      : action();

  /** Calls `action` where a call with this `transaction` option belongs. */
  within<T>(transaction: object | null | undefined, action: () => T): T {
    const handle = transaction === undefined ? this.current : transaction;
    if (!handle) return this.outside(action);
    const link = this.#links.get(handle);
    if (link) return link.run(action);
    throw new IllegalTransactionStateError(
      'The transaction option is not a transaction of this Sequelize, or was begun before joinSequelize(). ' +
        'Begin it with sequelize.transaction() after that call.',
    );
  }

  /** Where a statement with this `transaction` option goes. */
  scopeOf(transaction: object): Scope | undefined {
    return this.#links.get(transaction)?.run(() => this.database.currentScope);
  }

  has(transaction: object): boolean {
    return this.#links.has(transaction);
  }

  ownTransactionOf(transaction: object | null | undefined): Own | undefined {
    return transaction ? this.#links.get(transaction)?.own : undefined;
  }

  /** Makes the handle of `scope`. With no `own`, the scope is the manager's, and Sequelize cannot end it. */
  create(scope: Scope, options: TransactionOptions, own: Own | undefined): Handle {
    const { sequelize } = this;
    const handle = new sequelize.Sequelize.Transaction(sequelize, options);
    const run: Run = (action) => runInScope(this.database.profile, scope, action);
    handle.connection = Object.assign(this.#connectionFor(run, own ?? this.driver), { uuid: handle.id });
    handle.commit = own ? () => own.commit() : refuseEnd;
    handle.rollback = own ? () => own.rollback() : refuseEnd;
    handle.afterCommit = (hook) => {
      aFunction(hook, 'argument of afterCommit()');
      // A hook belongs to the work that registers it, which may be in an inner savepoint.
      const target = run(() => this.database.currentScope) ?? scope;
      TransactionHandle.of(target).afterCommit(() => hook.call(handle, handle));
    };
    this.#ofScopes.set(scope, handle);
    this.#links.set(handle, { run, own });
    return handle;
  }

  /** Later calls in `scope`, such as those of its `beforeCommit` hooks, get a handle that is not finished. */
  forget(scope: Scope): void {
    this.#ofScopes.delete(scope);
  }

  #connectionFor(run: Run, sender: Pick<Driver, 'send'>): Queryable {
    return connectionFor(this.sequelize, {
      send: (statement) => run(() => sender.send(statement)),
      forward: (method, args) => run(() => (this.database.pool as Queryable)[method](...args)),
    });
  }
}

function refuseEnd(): Promise<never> {
  return Promise.reject(
    new IllegalTransactionStateError(
      "This Sequelize transaction stands for one of the manager's, which ends with its scope. Throw an error to " +
        'roll it back.',
    ),
  );
}
