import { type ContextKey, currentContext, runIn } from '../../core/context/context';
import { activeTransactionIn } from '../../core/transaction/active-transaction';
import { bindScope } from '../../core/transaction/bindings';
import { isInBeginHook } from '../../core/statement/begin-hook';
import { inExclusiveTurn } from '../../core/statement/exclusive-turn';
import type { ChangeCheck, Participant } from '../../core/transaction/participant';
import type { Scope } from '../../core/transaction/scope';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { ChangeTracker } from './change-tracker';
import type { EntityValues } from './entities';
import { hasSessionContext, unitOfWorkInOnBegin } from './errors';
import { markEnded, plainFork, stateOf, unresolved } from './manager-state';
import type { EntityManager } from './orm-types';
import { markFailed } from './outside-entities';
import { TransactionEvents } from './transaction-events';

/** What a persistence context needs from the joined ORM. */
export interface ContextHost {
  readonly adapter: TransactionAdapter;
  readonly values: EntityValues;
  readonly currentScope: Scope | undefined;
  /** Makes what MikroORM calls a transaction context. Statements that carry it are sent through `run`. */
  createTransactionContext(run: <T>(action: () => T) => T): object;
}

/** The flushes whose hooks the running code was called from. */
const FLUSHES: ContextKey<readonly { em: EntityManager | undefined }[]> = { fallback: [] };

export function isInsideFlush(em: EntityManager): boolean {
  return currentContext()
    .get(FLUSHES)
    .some((flush) => flush.em === em);
}

/**
 * The entity managers of one transaction attempt. Every manager from outside it, a source, is stood in for by one
 * of its own. Sources with the same filters, schema and subscribers get the same one, so there is usually just one.
 */
export class PersistenceContext implements Participant {
  readonly owner: Scope;
  readonly tracker: ChangeTracker;
  readonly #host: ContextHost;
  readonly #bySource = new Map<EntityManager, EntityManager>();
  readonly #bySettings = new Map<object, EntityManager>();
  readonly #heirs = new Map<EntityManager, EntityManager>();
  #transactionContext: object | undefined;
  #events: TransactionEvents | undefined;

  constructor(owner: Scope, host: ContextHost) {
    this.owner = owner;
    this.tracker = new ChangeTracker(owner, host.values);
    this.#host = host;
    owner.hooks.addParticipant(this);
  }

  /** The manager that does the work of `source`, if it has had any. */
  find(source: EntityManager): EntityManager | undefined {
    if (stateOf(source).owner === this.owner) return source;
    return this.#bySource.get(source) ?? this.#bySettings.get(stateOf(source).settings);
  }

  managerFor(source: EntityManager): EntityManager {
    const state = stateOf(source);
    const em = state.owner === this.owner ? source : (this.#bySource.get(source) ?? this.#admit(source));
    const { owner, isScratch } = stateOf(em);
    if (owner && !isScratch) this.tracker.managers.add(em);
    return em;
  }

  /** Makes a new fork belong to the transaction, with an identity map of its own. */
  adopt(em: EntityManager): EntityManager {
    if (unresolved(() => em.getTransactionSessionContext?.())) throw hasSessionContext();
    stateOf(em).owner = this.owner;
    const context = this.#open(em);
    unresolved(() => em.setTransactionContext(context));
    this.tracker.track(em);
    return em;
  }

  /** For a transaction that exists only for one flush of `em`, which goes on by itself. */
  admitFlush(em: EntityManager): object {
    this.#bySource.set(em, em);
    return this.#open(em);
  }

  /** The manager to change if `source` is to get other settings, which the other sources must not get. */
  separate(source: EntityManager): EntityManager {
    let em = this.managerFor(source);
    if (em !== source && [...this.#bySource].some(([other, its]) => its === em && other !== source))
      this.#bySource.set(source, (em = this.adopt(plainFork(em))));
    const state = stateOf(em);
    if (this.#bySettings.get(state.settings) === em) this.#bySettings.delete(state.settings);
    state.settings = {};
    return em;
  }

  /** Has `source` manage the transaction's entities after the commit. */
  bequeathTo(source: EntityManager): void {
    const em = this.managerFor(source);
    if (this.tracker.outside.sources.has(source) && !this.#heirs.has(em)) this.#heirs.set(em, source);
  }

  /** Whether the caller must wait before it uses the identity map, because a savepoint has it or is to get it. */
  isOutOfTurn(caller: Scope): boolean {
    return caller.unit !== this.tracker.innermost.unit;
  }

  /** Calls `action` once the work before it has ended. A failure leaves the caller nothing but a rollback. */
  async inTurn(action: () => Promise<void> | void): Promise<void> {
    const context = currentContext();
    const active = activeTransactionIn(context, this.#host.adapter);
    if (!active) return;
    await inExclusiveTurn(active, context, async () => {
      try {
        await action();
      } catch (error) {
        // MikroORM forgets what it had left to write, and a part may be written.
        markFailed(active.scope, error);
        throw error;
      }
    });
  }

  /** Flushes `managers`, and with the first of them the entities from outside that have been changed. */
  async write(managers: Iterable<EntityManager>): Promise<void> {
    if (isInBeginHook(this.owner)) throw unitOfWorkInOnBegin();
    const { outside } = this.tracker;
    const changed = outside.isEmpty ? [] : outside.changed();
    const [source] = outside.sources;
    if (changed.length > 0 && source && this.tracker.managers.size === 0) this.managerFor(source);

    for (const em of managers) {
      if (isInsideFlush(em)) continue;
      const unit = em.getUnitOfWork(false);
      const entities = changed.splice(0);
      const update = entities.length > 0 && outside.reconcile(entities, this.tracker.managers);
      for (const entity of entities)
        unit.persist(entity, undefined, { cascade: false, checkRemoveStack: true });
      const context = currentContext();
      const flush = { em: em as EntityManager | undefined };
      try {
        await runIn(context.with(FLUSHES, [...context.get(FLUSHES), flush]), () => unit.commit());
      } finally {
        flush.em = undefined;
      }
      if (update) unresolved(update);
    }
  }

  flush(isFinal: boolean): Promise<void> | undefined {
    const { managers, outside } = this.tracker;
    if (managers.size === 0 && outside.isEmpty && !(isFinal && this.#events?.isHeard)) return undefined;
    return this.inTurn(async () => {
      await this.write(managers);
      if (isFinal && this.#events?.isHeard && (await this.#events.beforeCommit())) await this.write(managers);
    });
  }

  enterSavepoint(scope: Scope): (isUndone: boolean) => void {
    return this.tracker.enterSavepoint(scope);
  }

  forbidChanges(caller: Scope): ChangeCheck {
    return this.tracker.forbidChanges(caller);
  }

  end(isCommitted: boolean): void {
    this.tracker.end(isCommitted, this.#heirs);
    if (this.#events?.isHeard) this.#events.tellOutcome(this.owner);
    markEnded(this.owner);
  }

  #admit(source: EntityManager): EntityManager {
    const { settings } = stateOf(source);
    // A subscriber that is registered on the transaction's manager must end with it.
    const em =
      this.#bySettings.get(settings) ??
      this.adopt(unresolved(() => source.fork({ cloneEventManager: true })));
    stateOf(em).settings = settings;
    this.#bySettings.set(settings, em);
    this.#bySource.set(source, em);
    if (!source.global || source.config.get('allowGlobalContext')) this.tracker.watch(source, false);
    if (!source.global) this.bequeathTo(source);
    return em;
  }

  /** On MikroORM's first use in the transaction, tells the subscribers of `em`, ahead of any statement of its. */
  #open(em: EntityManager): object {
    if (this.#transactionContext) return this.#transactionContext;
    const context = (this.#transactionContext = this.#host.createTransactionContext((action) =>
      this.#host.currentScope?.owner === this.owner
        ? action()
        : runIn(bindScope(this.tracker.innermost, currentContext()), action),
    ));
    const events = (this.#events = new TransactionEvents(em, context));
    // The tick lets `em` be set up first.
    const start = (): Promise<void> => Promise.resolve().then(() => events.start());
    if (events.isHeard) this.inTurn(start).catch((error: unknown) => this.owner.abort(error));
    return context;
  }
}
