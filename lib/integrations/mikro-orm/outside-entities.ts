import { enclosingSessions } from '../../core/transaction/bindings';
import type { Context } from '../../core/context/context';
import type { Scope } from '../../core/transaction/scope';
import type { Checkpoint } from './checkpoint';
import { entitiesOf, type EntityValues } from './entities';
import { EntitySnapshot } from './entity-snapshot';
import { changedBesideOthers, changedTwice, changeMayBeRepeated, changeNotRepeated } from './errors';
import { managerCount, stateOf } from './manager-state';
import type { Data, Entity, EntityManager } from './orm-types';

const watchers = new WeakMap<EntityManager, Set<OutsideEntities>>();

/** The values that entities had when a rollback dropped changes which may be older than its transaction. */
const dropped = new WeakMap<Entity, Data>();

/** Lets a transaction, or the savepoint of `scope`, do nothing but roll back. */
export function markFailed({ unit }: Scope, error: unknown): void {
  if (unit) unit.rollbackOnly ??= { by: 'participant', scopeName: undefined, failure: { error } };
}

/**
 * The entities that a transaction can change although they are not in its identity map: those of the managers that
 * its callers use, and those that a savepoint's rollback has put out of that map.
 */
export class OutsideEntities {
  /** The managers from outside the transaction. */
  readonly sources = new Set<EntityManager>();
  /** The entities, from anywhere, that the transaction has flushed or is to flush. */
  readonly claimed = new Set<Entity>();
  readonly evicted = new Set<Entity>();
  readonly #start: Checkpoint;
  readonly #context: Context;
  readonly #values: EntityValues;
  readonly #olderManagers = managerCount();
  /** Entities that had changes when the transaction first saw them. */
  readonly #foundChanged = new Map<Entity, Data>();

  constructor(start: Checkpoint, values: EntityValues) {
    this.#start = start;
    this.#context = start.scope.context;
    this.#values = values;
  }

  get isEmpty(): boolean {
    return this.sources.size === 0 && this.evicted.size === 0;
  }

  all(): Set<Entity> {
    return new Set([...this.evicted, ...[...this.sources].flatMap(entitiesOf)]);
  }

  watch(source: EntityManager): void {
    this.sources.add(source);
    watchers.set(source, (watchers.get(source) ?? new Set<OutsideEntities>()).add(this));
  }

  /**
   * For an entity that the transaction did not see at its start. A change may be from before that or after, and a
   * rollback drops it. So a retry is right only if it makes the same change again. If the last attempt never saw
   * the entity, it has dropped nothing, and the change may have been made twice. Returns the refusal, if any.
   */
  noteLate(entity: Entity): Error | undefined {
    if (this.#start.snapshots.has(entity) || !entity.__helper.__originalEntityData) return undefined;
    const { scope } = this.#start;
    const now = this.#values.of(entity);
    const isChanged = this.#values.unwrittenKeys(entity).length > 0;
    const before = dropped.get(entity);
    if (scope.unit?.transaction.attempt !== 1) {
      if (before && this.#values.differingKeys(entity, before, now).length > 0)
        return this.#fail(changeNotRepeated(entity));
      if (!before && isChanged && this.#mayBeOlder(entity)) return this.#fail(changeMayBeRepeated(entity));
    }
    dropped.delete(entity);
    if (isChanged) this.#foundChanged.set(entity, now);
    return undefined;
  }

  /** Those that have been changed since the transaction began, and are not written yet. */
  changed(): Entity[] {
    const changed = [...this.all()].filter((entity) => this.#isChanged(entity));
    for (const entity of changed) if (this.#failRivals(entity)) throw this.#fail(changedBesideOthers(entity));
    return changed;
  }

  /**
   * Call it before `changed` are written by `managers`, which may have their own entities for the same rows.
   * Throws if one has other values. Returns a function that updates them afterwards.
   */
  reconcile(changed: readonly Entity[], managers: Iterable<EntityManager>): () => void {
    const values = this.#values;
    const own = byRow([...managers].flatMap(entitiesOf), values);
    const copies = changed.flatMap((entity) => {
      const original = entity.__helper.__originalEntityData;
      if (!original) return [];
      const keys = values.unwrittenKeys(entity);
      const twins = own.get(values.rowOf(entity))?.filter((twin) => twin !== entity && isLoaded(twin));
      return (twins ?? []).map((twin) => {
        if (values.differingKeys(entity, original, values.of(twin)).some((key) => keys.includes(key)))
          throw changedTwice(entity);
        return () => values.copy(entity, twin, keys);
      });
    });
    return () => copies.forEach((copy) => copy());
  }

  /** Prepares `checkpoint` for a rollback. Returns the entities that it must leave as they are. */
  beforeRollback(checkpoint: Checkpoint): Set<Entity> {
    const spared = new Set<Entity>();
    for (const entity of this.all()) {
      if (this.claimed.has(entity)) checkpoint.note(entity, 'stored');
      else if (!this.#isChanged(entity)) spared.add(entity);
      else {
        this.#failRivals(entity);
        if (checkpoint.snapshots.get(entity)?.isOutdated !== false)
          checkpoint.snapshots.set(entity, new EntitySnapshot(entity, this.#values, 'stored'));
      }
    }
    if (checkpoint === this.#start)
      for (const [entity, data] of this.#foundChanged) dropped.set(entity, data);
    return spared;
  }

  stopWatching(): void {
    for (const source of this.sources) watchers.get(source)?.delete(this);
  }

  #fail(error: Error): Error {
    markFailed(this.#start.scope, error);
    return error;
  }

  /** Whether an entity that has no snapshot may have been loaded before this attempt began. */
  #mayBeOlder({ __helper: { __em: em } }: Entity): boolean {
    return !em || (!this.sources.has(em) && stateOf(em).serial < this.#olderManagers);
  }

  #isChanged(entity: Entity): boolean {
    const { __originalEntityData: original, __processing: isBeingWritten } = entity.__helper;
    const snapshot = this.#start.snapshots.get(entity);
    // With no stored values, the entity has been deleted, or somebody else is to insert it.
    if (isBeingWritten || (!original && snapshot?.wasStored !== false)) return false;
    return (!snapshot || this.claimed.has(entity) || snapshot.hasChanged) && this.#values.isDirty(entity);
  }

  /** Fails the other transactions that may have changed `entity`. Returns whether there is one. */
  #failRivals(entity: Entity): boolean {
    const source = entity.__helper.__em;
    const rivals = [...((source && watchers.get(source)) ?? [])].filter(
      (other) => !this.#runsInside(other) && !other.#runsInside(this) && other.#isChanged(entity),
    );
    for (const rival of rivals) markFailed(rival.#start.scope, changedBesideOthers(entity));
    return rivals.length > 0;
  }

  #runsInside(other: OutsideEntities): boolean {
    const session = other.#start.scope.unit?.transaction.session;
    return other === this || enclosingSessions(this.#context).some((each) => each === session);
  }
}

export function isLoaded({ __helper }: Entity): boolean {
  return __helper.__initialized && __helper.__originalEntityData !== undefined;
}

export function byRow(entities: Iterable<Entity>, values: EntityValues): Map<string, Entity[]> {
  const rows = new Map<string, Entity[]>();
  for (const entity of new Set(entities)) {
    if (!entity.__helper.__originalEntityData) continue;
    const row = values.rowOf(entity);
    rows.set(row, [...(rows.get(row) ?? []), entity]);
  }
  return rows;
}
