import type { Scope } from '../../core/transaction/scope';
import { entitiesOf, type EntityValues } from './entities';
import { EntitySnapshot } from './entity-snapshot';
import type { Entity, EntityManager, UnitOfWork } from './orm-types';

/** What a transaction's entities go back to if the transaction, or one savepoint in it, rolls back. */
export class Checkpoint {
  readonly scope: Scope;
  readonly snapshots = new Map<Entity, EntitySnapshot>();
  readonly #values: EntityValues;
  /** For each manager, its identity map and then its stacks. */
  readonly #contents = new Map<EntityManager, Entity[][]>();

  constructor(scope: Scope, values: EntityValues) {
    this.scope = scope;
    this.#values = values;
  }

  /** Takes a snapshot, unless there is one. */
  note(entity: Entity, kind: 'exact' | 'stored'): void {
    if (!this.snapshots.has(entity))
      this.snapshots.set(entity, new EntitySnapshot(entity, this.#values, kind));
  }

  noteContents(em: EntityManager): void {
    const unit = em.getUnitOfWork(false);
    this.#contents.set(
      em,
      [unit.getIdentityMap(), ...stacksOf(unit)].map((entities) => [...entities]),
    );
    for (const entity of entitiesOf(em)) this.note(entity, 'exact');
  }

  /**
   * Puts `managers` back as they were, with every entity but those in `spared`. Returns the entities that were
   * loaded since. They leave the identity map, because they may hold values that the rollback has undone.
   */
  restore(managers: Set<EntityManager>, spared: ReadonlySet<Entity>): Entity[] {
    for (const em of this.#contents.keys()) managers.add(em);
    for (const em of managers) for (const entity of entitiesOf(em)) this.note(entity, 'stored');
    EntitySnapshot.restore([...this.snapshots].flatMap(([entity, each]) => (spared.has(entity) ? [] : each)));

    for (const em of managers) {
      const unit = em.getUnitOfWork(false);
      const identityMap = unit.getIdentityMap();
      const [known = [], ...stacks] = this.#contents.get(em) ?? [];
      const references = [...identityMap].filter(({ __helper }) => !__helper.__initialized);
      identityMap.clear();
      for (const entity of [...references, ...known]) identityMap.store(entity);
      stacksOf(unit).forEach((stack, index) => {
        stack.clear();
        for (const entity of stacks[index] ?? []) stack.add(entity);
      });
    }

    const known = new Set([...managers].flatMap(entitiesOf));
    return [...this.snapshots.keys()].filter((entity) => {
      const { __em: em, __originalEntityData: original } = entity.__helper;
      return original && em && managers.has(em) && !known.has(entity);
    });
  }
}

function stacksOf(unit: UnitOfWork): Set<Entity>[] {
  return [unit.getPersistStack(), unit.getRemoveStack(), unit.getOrphanRemoveStack()];
}
