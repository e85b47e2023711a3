/** Reads and sets the values of entities, in the form in which MikroORM compares them. */
import type { Collection, Data, Entity, EntityManager, Property } from './orm-types';

export function isEntity(value: unknown): value is Entity {
  return typeof value === 'object' && value !== null && '__helper' in value && '__meta' in value;
}

export function isToMany({ kind }: Property): boolean {
  return kind === '1:m' || kind === 'm:n';
}

export function isCollection(value: unknown): value is Collection {
  return typeof (value as Partial<Collection> | null | undefined)?.getSnapshot === 'function';
}

export function isSameList(one: readonly unknown[], other: readonly unknown[] | undefined): boolean {
  return one.length === other?.length && one.every((item, index) => item === other[index]);
}

/** What a manager tracks: its identity map, and what waits to be inserted or deleted. */
export function entitiesOf(em: EntityManager): Entity[] {
  const unit = em.getUnitOfWork(false);
  return [...unit.getIdentityMap(), ...unit.getPersistStack(), ...unit.getRemoveStack()];
}

/** The values of one ORM's entities. */
export class EntityValues {
  readonly #em: EntityManager;
  readonly #namesByClass: boolean;

  /** Version 7 names an entity by its class, and version 6 by that class's name. */
  constructor(em: EntityManager, namesByClass: boolean) {
    this.#em = em;
    this.#namesByClass = namesByClass;
  }

  of(entity: Entity): Data {
    return this.#em.getComparator().prepareEntity(entity);
  }

  differingKeys(entity: Entity, one: Data, other: Data): string[] {
    const meta = entity.__helper.__meta;
    const name = this.#namesByClass ? meta.class : meta.className;
    return Object.keys(this.#em.getComparator().diffEntities(name, one, other));
  }

  /** The properties whose values are not written yet. */
  unwrittenKeys(entity: Entity): string[] {
    return this.differingKeys(entity, entity.__helper.__originalEntityData ?? {}, this.of(entity));
  }

  isDirty(entity: Entity): boolean {
    if (!entity.__helper.__originalEntityData || this.unwrittenKeys(entity).length > 0) return true;
    return entity.__helper.__meta.props.some((property) => {
      const value = isToMany(property) && entity[property.name];
      return (
        isCollection(value) && value.isDirty() && !isSameList(value.getItems(false), value.getSnapshot())
      );
    });
  }

  /** The same text for all entities that stand for one row. */
  rowOf({ __helper: state }: Entity): string {
    const { root } = state.__meta;
    const schema = state.__schema ?? root.schema ?? this.#em.getPlatform().getDefaultSchemaName();
    return `${schema ?? ''}.${root.tableName}:${state.getSerializedPrimaryKey()}`;
  }

  /** Gives the properties `keys` the values in `data`, as a query would. Call it inside `unresolved()`. */
  set(entity: Entity, data: Data, keys: readonly string[]): void {
    if (keys.length === 0) return;
    const { __meta: meta, __em: em = this.#em, __schema: schema } = entity.__helper;
    const isEmbedded = (key: string): boolean =>
      meta.properties[key]?.kind === 'embedded' || meta.properties[key]?.embedded !== undefined;
    // An embeddable whose columns all seem to be null is dropped, so it gets all of them or none.
    const all = keys.some(isEmbedded) ? [...keys, ...Object.keys(data).filter(isEmbedded)] : keys;
    // JSON is compared as text, and expected from the driver as a value.
    const isParsed = (key: string): boolean =>
      /^jsonb?$/.test(meta.properties[key]?.columnTypes?.[0] ?? '') &&
      em.getPlatform().convertsJsonAutomatically();
    const row = Object.fromEntries(
      all.map((key) => [key, (isParsed(key) ? parse : copyOf)(data[key] ?? null)]),
    );
    em.getHydrator().hydrate(entity, meta, row, em.getEntityFactory(), 'full', false, true, schema);
  }

  /** Brings `keys` of `stale` up to date with `written`, another entity for the same row. */
  copy(written: Entity, stale: Entity, keys: readonly string[]): void {
    const state = stale.__helper;
    const { __touched: wasTouched, __originalEntityData: original } = state;
    const data = this.of(written);
    this.set(stale, data, keys);
    state.__originalEntityData = { ...original, ...Object.fromEntries(keys.map((key) => [key, data[key]])) };
    const version = state.__meta.versionProperty;
    if (version && written[version] !== undefined) stale[version] = written[version];
    state.__touched = wasTouched;
  }
}

function parse(value: unknown): unknown {
  try {
    return typeof value === 'string' ? JSON.parse(value) : copyOf(value);
  } catch {
    // A custom type may keep a JSON string in its parsed form.
    return value;
  }
}

function copyOf(value: unknown): unknown {
  if (value instanceof Date) return new Date(value);
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (Array.isArray(value)) return value.map(copyOf);
  if (typeof value !== 'object' || !value || Object.getPrototypeOf(value) !== Object.prototype) return value;
  return Object.fromEntries(Object.entries(value).map(([key, inner]) => [key, copyOf(inner)]));
}
