import type { TransactionAdapter } from '../../core/adapter/adapter';
import { currentContext, runIn } from '../../core/context/context';
import { detach } from '../../core/transaction/bindings';
import { beginListenersOf } from '../../core/transaction/participant';
import type { Scope } from '../../core/transaction/scope';
import { inTestTransaction } from '../../adapters/stand-in/in-test-transaction';
import type { JoinedDatabase } from '../orm/joined-database';
import type { OrmTransaction } from '../orm/orm-transaction';
import type { EntityValues } from './entities';
import { plainFork, stateOf } from './manager-state';
import type { EntityManager } from './orm-types';
import { type ContextHost, PersistenceContext } from './persistence-context';

type Run = <T>(action: () => T) => T;

/** One MikroORM instance and the database that it has joined. It knows the persistence context of each transaction. */
export class JoinedOrm implements ContextHost {
  /** Replaced when the ORM joins another manager of the same adapter. */
  database: JoinedDatabase;
  readonly values: EntityValues;
  /** Set while the transaction for a flush opens, which has no other changes to look for. */
  isOpeningForFlush = false;
  /** Whether `em.begin()` has ever been called. Until then, no call needs to look for its transaction. */
  hasBegun = false;
  /** Makes a new object that works as the ORM's Knex or Kysely. It is set once the client is redirected. */
  createClient: () => object = () => ({});
  readonly #global: EntityManager;
  readonly #getContext: EntityManager['getContext'];
  readonly #contexts = new WeakMap<Scope, PersistenceContext>();
  readonly #runners = new WeakMap<object, Run>();

  constructor(global: EntityManager, database: JoinedDatabase, values: EntityValues) {
    this.database = database;
    this.values = values;
    this.#global = global;
    this.#getContext = Reflect.get(global, 'getContext');
  }

  get adapter(): TransactionAdapter {
    return this.database.profile.adapter;
  }

  get currentScope(): Scope | undefined {
    return this.database.currentScope;
  }

  get isInTest(): boolean {
    return inTestTransaction.has(this.adapter);
  }

  /** Whether the caller's statements can end in a rollback, which includes a test's. */
  get isInTransaction(): boolean {
    return this.currentScope !== undefined || this.isInTest;
  }

  /** Migrations and schema changes need one session, or even another database, so they keep the ORM's own pool. */
  get usesOwnPool(): boolean {
    return this.database.isMigrating && !this.isInTest;
  }

  outsideScopes<T>(action: () => T): T {
    const scope = this.currentScope;
    return scope ? runIn(detach(currentContext(), scope.owner.adapter), action) : action();
  }

  listen(): void {
    beginListenersOf(this.adapter).add(this);
  }

  stopListening(): void {
    beginListenersOf(this.adapter).delete(this);
  }

  /** The entities of the request's manager can be changed with no call to MikroORM, so they are noted now. */
  onBegin(owner: Scope): void {
    const { tracker } = this.contextOf(owner);
    const ambient = this.sourceOf(this.#global);
    if (this.isOpeningForFlush || (ambient.global && !ambient.config.get('allowGlobalContext'))) return;
    try {
      tracker.watch(ambient, true);
    } catch (error) {
      owner.abort(error);
    }
  }

  contextOf({ owner }: Scope): PersistenceContext {
    let context = this.#contexts.get(owner);
    if (!context) this.#contexts.set(owner, (context = new PersistenceContext(owner, this)));
    return context;
  }

  /** The manager that MikroORM itself would use for a call on `em`. */
  sourceOf(em: EntityManager, validate = false): EntityManager {
    const source = this.#getContext.call(em, validate);
    return stateOf(source).handleOf?.em ?? source;
  }

  /** The manager that does the work of a call on `em`. With `validate`, it throws where none may be done. */
  resolve(em: EntityManager, validate: boolean): EntityManager {
    const scope = this.currentScope;
    const accepting = validate ? scope?.requireAcceptingScope() : scope?.acceptingScope;
    if (accepting) return this.contextOf(accepting).managerFor(this.sourceOf(em));
    const source = this.sourceOf(em, validate);
    const state = stateOf(source);
    return state.owner ? (state.outside ??= plainFork(source)) : source;
  }

  createTransactionContext(run: Run): object {
    const context = this.createClient();
    this.#runners.set(context, run);
    return context;
  }

  contextFor(transaction: OrmTransaction): object {
    return this.createTransactionContext((action) => transaction.run(action));
  }

  /** Calls `action` in the transaction that `context` stands for, or as it is if there is none. */
  runWith<T>(context: object | undefined, action: () => T): T {
    const run = context && this.#runners.get(context);
    return run ? run(action) : action();
  }
}
