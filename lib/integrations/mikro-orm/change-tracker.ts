import type { ChangeCheck } from '../../core/transaction/participant';
import type { Scope } from '../../core/transaction/scope';
import { handOver, updateSource } from './after-commit';
import { Checkpoint } from './checkpoint';
import { entitiesOf, type EntityValues } from './entities';
import { EntitySnapshot } from './entity-snapshot';
import { changedBeforeSavepoint } from './errors';
import { stateOf, unresolved } from './manager-state';
import type { Entity, EntityManager } from './orm-types';
import { markFailed, OutsideEntities } from './outside-entities';
import { override } from './override';

/** Keeps the entities that one transaction attempt touches in step with its savepoints and its outcome. */
export class ChangeTracker {
  /** The transaction's managers that may have something to flush. */
  readonly managers = new Set<EntityManager>();
  readonly outside: OutsideEntities;
  readonly #values: EntityValues;
  readonly #start: Checkpoint;
  /** The start, and each savepoint that has begun its work. */
  readonly #checkpoints: Checkpoint[];
  /** Calls that wait for their scope's turn, because they would count as the work of another. */
  #postponed: { readonly scope: Scope; readonly call: () => void }[] = [];

  constructor(owner: Scope, values: EntityValues) {
    this.#values = values;
    this.#start = new Checkpoint(owner, values);
    this.#checkpoints = [this.#start];
    this.outside = new OutsideEntities(this.#start, values);
  }

  /** The scope whose work changes are taken for: the innermost savepoint's, or else the transaction's. */
  get innermost(): Scope {
    return (this.#checkpoints.at(-1) ?? this.#start).scope;
  }

  /** Takes a snapshot of each entity before `em` does anything to it. */
  track(em: EntityManager): void {
    const unit = em.getUnitOfWork(false);
    const owner = this.#start.scope;
    const state = stateOf(em);
    const claim = (entity: Entity | undefined): void => {
      if (entity && state.owner === owner) this.#claim(entity);
    };
    override(unit, 'persist', (persist) => (entity, visited, options) => {
      const { __em: manager, __managed: isManaged } = entity.__helper;
      const other = visited && isManaged && manager && stateOf(manager).owner;
      // A reference to an entity of another open transaction must not write that transaction's changes.
      if (other && other !== owner) return;
      claim(entity);
      persist(entity, visited, options);
    });
    override(unit, 'remove', (remove) => (entity, visited, options) => {
      claim(entity);
      remove(entity, visited, options);
    });
    override(unit, 'scheduleOrphanRemoval', (schedule) => (entity, visited) => {
      claim(entity);
      schedule(entity, visited);
    });
  }

  /** Follows the entities of a manager from outside. `isAtStart` means that the transaction has done nothing yet. */
  watch(source: EntityManager, isAtStart: boolean): void {
    // The entities of another transaction's manager are that transaction's to write.
    if (this.outside.sources.has(source) || stateOf(source).owner) return;
    const entities = entitiesOf(source);
    const refusal = isAtStart
      ? undefined
      : entities.map((entity) => this.outside.noteLate(entity)).find(Boolean);
    this.outside.watch(source);
    for (const entity of entities) {
      const kind = isAtStart || !entity.__helper.__originalEntityData ? 'exact' : 'stored';
      for (const checkpoint of this.#checkpoints) checkpoint.note(entity, kind);
    }
    // Only now can the rollback drop the changes, which a later flush would write.
    if (refusal) throw refusal;
  }

  /** Gives `em` all that `source` has yet to write, however long ago it was changed. */
  takePending(source: EntityManager, em: EntityManager): void {
    if (!this.outside.sources.has(source)) return;
    const from = source.getUnitOfWork(false);
    const to = em.getUnitOfWork(false);
    const removed = new Set([...from.getRemoveStack(), ...from.getOrphanRemoveStack()]);
    for (const entity of new Set([...entitiesOf(source), ...removed])) {
      if (entity.__helper.__processing) continue;
      const isStored = entity.__helper.__originalEntityData !== undefined;
      if (removed.has(entity)) {
        if (isStored) to.remove(entity, undefined, { cascade: false });
      } else if (isStored) {
        if (this.#values.isDirty(entity)) this.#claim(entity);
      } else if (!this.#start.snapshots.get(entity)?.wasStored) {
        to.persist(entity, undefined, { cascade: false });
      }
    }
  }

  /** For a manager that has been cleared. A stream leaves one for each row. */
  forget(em: EntityManager): void {
    this.managers.delete(em);
    for (const entity of this.outside.evicted)
      if (entity.__helper.__em === em) this.outside.evicted.delete(entity);
  }

  postpone(scope: Scope, call: () => void): void {
    this.#postponed.push({ scope, call });
  }

  enterSavepoint(scope: Scope): (isUndone: boolean) => void {
    const checkpoint = new Checkpoint(scope, this.#values);
    this.#guard(() => {
      for (const em of this.managers) checkpoint.noteContents(em);
      for (const entity of this.outside.all()) checkpoint.note(entity, 'exact');
    });
    this.#checkpoints.push(checkpoint);
    this.#resume();
    return (isUndone) => {
      const depth = this.#checkpoints.indexOf(checkpoint);
      // A rollback around this savepoint has dealt with it.
      if (depth < 0) return;
      this.#checkpoints.length = depth;
      if (isUndone) this.#guard(() => this.#restore(checkpoint));
      this.#resume();
    };
  }

  forbidChanges(caller: Scope): ChangeCheck {
    const entities = [...this.outside.all(), ...[...this.managers].flatMap(entitiesOf)];
    const snapshots = entities.map((entity) => new EntitySnapshot(entity, this.#values, 'exact'));
    const changed = (): EntitySnapshot[] => snapshots.filter(({ hasChanged }) => hasChanged);
    const isCallersTurn = (): boolean => this.innermost.unit === caller.unit;
    const wasCallersTurn = isCallersTurn();
    return {
      undoOrPass() {
        const early = changed();
        if (early.length === 0) return;
        unresolved(() => EntitySnapshot.restore(early));
        throw changedBeforeSavepoint();
      },
      failOrPass: () =>
        this.#guard(() => {
          // Another savepoint makes changes of its own.
          if (wasCallersTurn && isCallersTurn() && changed().length > 0)
            markFailed(caller, changedBeforeSavepoint());
        }),
    };
  }

  /** `heirs` has, for a manager of the transaction, the one that takes its entities over after a commit. */
  end(isCommitted: boolean, heirs: ReadonlyMap<EntityManager, EntityManager>): void {
    this.#checkpoints.length = 0;
    this.#postponed = [];
    this.#guard(() => {
      if (isCommitted) {
        for (const source of this.outside.sources)
          updateSource(source, this.managers, this.#start, this.#values);
        for (const [em, heir] of heirs) handOver(em, heir, this.#values);
      } else {
        this.#restore(this.#start);
        for (const em of this.managers) em.getUnitOfWork(false).clear();
      }
    });
    this.outside.stopWatching();
  }

  #claim(entity: Entity): void {
    const { __em: manager } = entity.__helper;
    const isOwn = manager && stateOf(manager).owner === this.#start.scope;
    const refusal = isOwn ? undefined : this.outside.noteLate(entity);
    this.outside.claimed.add(entity);
    for (const checkpoint of this.#checkpoints) checkpoint.note(entity, 'stored');
    if (refusal) throw refusal;
  }

  #restore(checkpoint: Checkpoint): void {
    const spared = this.outside.beforeRollback(checkpoint);
    for (const entity of checkpoint.restore(this.managers, spared)) this.outside.evicted.add(entity);
  }

  #resume(): void {
    const { unit } = this.innermost;
    for (const entry of this.#postponed.splice(0)) {
      if (entry.scope.unit?.isUndone) continue;
      if (entry.scope.effectiveScope.unit === unit) this.#guard(entry.call);
      else this.#postponed.push(entry);
    }
  }

  /** The core cannot take an error here, and entities run users' code, such as setters and custom types. */
  #guard(action: () => void): void {
    const { scope } = this.#start;
    try {
      unresolved(action);
    } catch (error) {
      if (scope.isOpen) markFailed(scope, error);
      else scope.supervisor.report(error, "the update of MikroORM's entities", scope.name);
    }
  }
}
