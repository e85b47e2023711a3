import { noop } from 'rxjs';
import { type ContextKey, currentContext, runIn } from '../../core/context/context';
import { isInBeginHook } from '../../core/statement/begin-hook';
import { isEntity } from './entities';
import { notBegun, unitOfWorkInOnBegin } from './errors';
import type { JoinedOrm } from './joined-orm';
import { guardLoaders } from './loaders';
import { separateSettings, tieToTransactions } from './manager-calls';
import { isUnresolved, stateOf, unresolved } from './manager-state';
import type { Entity, EntityManager, ForkOptions, TransactionOptions } from './orm-types';
import { begin, begunOn, CALLBACK_OPTIONS, commit, isDisabled, transactional } from './own-transactions';
import { isInsideFlush } from './persistence-context';

export type ManagerClass = new (...args: unknown[]) => EntityManager;

/** The manager that is loading a relation of one of its own entities, which only its identity map can fill in. */
const LOADING: ContextKey<EntityManager | undefined> = { fallback: undefined };

/** The options of `fork()` that leave a manager's settings as they are. */
const NEUTRAL_OPTIONS = ['clear', 'useContext', 'keepTransactionContext', 'disableContextResolution'];

const OPTIMISTIC_LOCK = 1;

/** The class of one ORM's managers once it has joined. MikroORM makes each fork from its parent's class. */
export function joinedManagerClass(Base: ManagerClass, orm: JoinedOrm): ManagerClass {
  class JoinedManager extends Base {
    override getContext(validate = true): EntityManager {
      if (isUnresolved() || currentContext().get(LOADING) === this) return this;
      return orm.resolve(this, validate);
    }

    override fork(options: ForkOptions = {}): EntityManager {
      const parent = options.disableContextResolution
        ? (stateOf(this).handleOf?.em ?? this)
        : this.getContext(false);
      const scope = isUnresolved() ? undefined : orm.currentScope?.acceptingScope;
      const fork = unresolved(() => super.fork.call(parent, { ...options }));
      guardLoaders(fork, orm);
      const state = stateOf(fork);
      if (
        Object.entries(options).every(([key, value]) => value === undefined || NEUTRAL_OPTIONS.includes(key))
      )
        state.settings = stateOf(parent).settings;
      // A request context that is made in a transaction shares its identity map, as one made before it does.
      if (!scope || options.useContext) return fork;
      state.isScratch = options.keepTransactionContext;
      return orm.contextOf(scope).adopt(fork);
    }

    override async flush(): Promise<void> {
      const em = this.getContext();
      const { owner } = stateOf(em);
      if (!owner || isInsideFlush(em)) return em.getUnitOfWork(false).commit();
      const context = orm.contextOf(owner);
      const source = orm.sourceOf(this);
      context.tracker.managers.add(em);
      return context.inTurn(() => {
        context.tracker.takePending(source, em);
        return context.write([em]);
      });
    }

    /** MikroORM calls this before each query. */
    override tryFlush(name: unknown, options: { readonly flushMode?: string }): Promise<void> {
      const scope = orm.currentScope;
      if (!scope) return super.tryFlush(name, options);
      // The changes must be written after onBegin, and their flush may be what waits for it.
      if (currentContext().get(LOADING) === this || isInBeginHook(scope)) return Promise.resolve();
      const context = orm.contextOf(scope);
      const flushMode = options.flushMode ?? currentContext().get(CALLBACK_OPTIONS).flushMode;
      if (!context.isOutOfTurn(scope)) return super.tryFlush(name, { flushMode });
      return context.inTurn(noop).then(() => super.tryFlush(name, { flushMode }));
    }

    override persist(entities: unknown): EntityManager {
      return inCallersTurn(this, entities, (em) => super.persist.call(em, entities));
    }

    override remove(entities: unknown): EntityManager {
      return inCallersTurn(this, entities, (em) => super.remove.call(em, entities));
    }

    override clear(): void {
      const em = this.getContext();
      super.clear();
      const { owner } = stateOf(em);
      if (owner) orm.contextOf(owner).tracker.forget(em);
    }

    override findOne(
      name: unknown,
      where: unknown,
      options?: { readonly refresh?: boolean },
    ): Promise<unknown> {
      // This is how a reference loads itself.
      const isInit = options?.refresh && isEntity(where) && where.__helper.__em === this;
      return onOwnManager(this, isInit && where, (em) => super.findOne.call(em, name, where, options));
    }

    override populate(entities: unknown, ...rest: unknown[]): Promise<unknown> {
      const first: unknown = Array.isArray(entities) ? entities[0] : entities;
      return onOwnManager(this, first, (em) => super.populate.call(em, entities, ...rest));
    }

    override async lock(entity: Entity, lockMode: number, options?: unknown): Promise<void> {
      const em = this.getContext();
      if (lockMode <= OPTIMISTIC_LOCK || !stateOf(em).owner || !entity.__helper.__managed)
        return onOwnManager(this, entity, (own) => super.lock.call(own, entity, lockMode, options));
      // MikroORM would refuse an entity that is not in the transaction's identity map.
      return em
        .getDriver()
        .lockPessimistic(entity, { ctx: em.getTransactionContext(), lockMode, ...(options as object) });
    }

    /** The result cache is shared by all transactions, so none reads it or fills it. */
    override tryCache(...args: unknown[]): Promise<unknown> {
      return orm.isInTransaction ? Promise.resolve(undefined) : super.tryCache(...args);
    }

    override storeCache(...args: unknown[]): Promise<void> {
      return orm.isInTransaction || !args[1] ? Promise.resolve() : super.storeCache(...args);
    }

    override transactional<T>(
      work: (em: EntityManager) => T,
      options: TransactionOptions = {},
    ): Promise<Awaited<T>> {
      const native = (em: EntityManager): Promise<Awaited<T>> =>
        super.transactional.call(em, work, { ...options }) as Promise<Awaited<T>>;
      if (orm.usesOwnPool) return native(this);
      tieOnce();
      return orm.runWith(options.ctx, () => transactional(orm, this, work, options, native));
    }

    override begin(options: TransactionOptions = {}): Promise<void> {
      if (orm.usesOwnPool || isDisabled(orm.sourceOf(this))) return super.begin(options);
      tieOnce();
      return orm.runWith(options.ctx, () => begin(orm, this, options));
    }

    override async commit(): Promise<void> {
      const begun = begunOn(orm, this);
      const transaction = begun.at(-1);
      if (transaction) return commit(orm, begun, transaction);
      if (orm.currentScope && !isDisabled(orm.sourceOf(this))) throw notBegun('commit');
      return super.commit();
    }

    override async rollback(): Promise<void> {
      const transaction = begunOn(orm, this).pop();
      if (transaction) return transaction.rollback();
      if (orm.currentScope && !isDisabled(orm.sourceOf(this))) throw notBegun('rollback');
      return super.rollback();
    }
  }

  /** Holds a call back while the unit of work is another scope's, whose rollback would drop it. */
  function inCallersTurn(
    em: EntityManager,
    entities: unknown,
    call: (em: EntityManager) => unknown,
  ): EntityManager {
    const target = em.getContext();
    const scope = orm.currentScope;
    if (scope && isInBeginHook(scope)) throw unitOfWorkInOnBegin();
    const context = scope && stateOf(target).owner && orm.contextOf(scope);
    if (context && context.isOutOfTurn(scope)) {
      // create() has put a new entity in the identity map, where a flush would find it.
      for (const entity of [entities].flat().filter(isEntity))
        if (!entity.__helper.__managed) target.getUnitOfWork(false).getIdentityMap().delete(entity);
      context.tracker.postpone(scope, () => call(target));
    } else {
      call(target);
    }
    return em;
  }

  async function onOwnManager<T>(
    em: EntityManager,
    entity: unknown,
    load: (em: EntityManager) => Promise<T>,
  ): Promise<T> {
    const own = isEntity(entity) && entity.__helper.__em;
    if (
      !own ||
      !Object.prototype.isPrototypeOf.call(prototype, own) ||
      !(orm.currentScope ?? stateOf(own).owner) ||
      own.getContext() === own
    )
      return load(em);
    return runIn(currentContext().with(LOADING, own), () => load(own));
  }

  /** The ties slow every call down, so an application that leaves transactions to the manager never gets them. */
  function tieOnce(): void {
    if (!isTied) tieToTransactions(prototype, orm);
    isTied = true;
  }

  let isTied = false;
  const prototype: EntityManager = JoinedManager.prototype;
  Object.defineProperty(JoinedManager, 'name', { value: Base.name });
  separateSettings(prototype, orm);

  return JoinedManager;
}
