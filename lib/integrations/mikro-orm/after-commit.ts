import type { Checkpoint } from './checkpoint';
import { entitiesOf, type EntityValues } from './entities';
import type { Entity, EntityManager } from './orm-types';
import { byRow, isLoaded } from './outside-entities';

/**
 * Tells `source`, a manager from outside a transaction, what that transaction has committed. Otherwise it would
 * answer from its identity map with older values, and send its pending inserts and deletes again.
 */
export function updateSource(
  source: EntityManager,
  managers: Iterable<EntityManager>,
  { snapshots }: Checkpoint,
  values: EntityValues,
): void {
  const unit = source.getUnitOfWork(false);
  const known = entitiesOf(source);
  if (known.length === 0) return;
  const rows = byRow(known, values);
  const own = new Set(known);

  for (const [entity, { wasStored }] of snapshots) {
    const isStored = entity.__helper.__originalEntityData !== undefined;
    if (wasStored && !isStored) {
      for (const deleted of [entity, ...(rows.get(values.rowOf(entity)) ?? [])]) {
        if (!own.has(deleted)) continue;
        for (const stack of [unit.getPersistStack(), unit.getRemoveStack(), unit.getOrphanRemoveStack()])
          stack.delete(deleted);
        unit.unsetIdentity(deleted);
      }
    } else if (!wasStored && isStored && unit.getPersistStack().delete(entity)) {
      handTo(source, entity);
    }
  }

  for (const entity of [...managers].flatMap(entitiesOf).filter(isLoaded)) {
    for (const stale of rows.get(values.rowOf(entity)) ?? []) {
      if (stale === entity || !isLoaded(stale)) continue;
      const data = values.of(entity);
      const unwritten = values.unwrittenKeys(stale);
      const keys = values.differingKeys(entity, values.of(stale), data);
      values.copy(
        entity,
        stale,
        keys.filter((key) => data[key] !== undefined && !unwritten.includes(key)),
      );
    }
  }
}

/** Has `source` manage the entities of `em` from now on, as after MikroORM's own transaction. */
export function handOver(em: EntityManager, source: EntityManager, values: EntityValues): void {
  const unit = source.getUnitOfWork(false);
  const mapped = byRow(unit.getIdentityMap(), values);
  const stacked = byRow(unit.getPersistStack(), values);
  for (const entity of entitiesOf(em)) {
    const row = values.rowOf(entity);
    const [twin] = mapped.get(row) ?? [];
    if (!twin || twin === entity) {
      handTo(source, entity);
    } else if (isLoaded(entity)) {
      // The identity map has room for one entity a row. From the stack, the next flush sees this one too.
      for (const older of stacked.get(row) ?? [])
        if (!values.isDirty(older)) unit.getPersistStack().delete(older);
      unit.getPersistStack().add(entity);
    }
  }
}

function handTo(source: EntityManager, entity: Entity): void {
  source.getUnitOfWork(false).getIdentityMap().store(entity);
  entity.__helper.__em = source;
}
