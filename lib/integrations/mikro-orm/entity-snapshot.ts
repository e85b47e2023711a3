import { type EntityValues, isCollection, isSameList, isToMany } from './entities';
import type { Collection, Data, Entity, EntityState, Property } from './orm-types';

interface CollectionSnapshot {
  readonly name: string;
  readonly collection: Collection;
  readonly isInitialized: boolean;
  readonly items: readonly Entity[];
  /** The items that the database has. */
  readonly stored: readonly Entity[];
}

type CollectionClass = new (owner: Entity, items: undefined, isInitialized: boolean) => Collection;

/**
 * What an entity goes back to after a rollback. An `'exact'` snapshot has its values as they are. A `'stored'` one
 * is for an entity that may have been changed already: it has the values that were last read or written.
 */
export class EntitySnapshot {
  readonly #entity: Entity;
  readonly #values: EntityValues;
  readonly #data: Data | undefined;
  readonly #state: Omit<EntityState, '__meta' | 'getSerializedPrimaryKey'>;
  /** Keeps the objects themselves, and what MikroORM does not compare, such as the version. */
  readonly #properties: [name: string, value: unknown][] = [];
  readonly #collections: CollectionSnapshot[] = [];

  constructor(entity: Entity, values: EntityValues, kind: 'exact' | 'stored') {
    const state = entity.__helper;
    const original = state.__originalEntityData && { ...state.__originalEntityData };
    this.#entity = entity;
    this.#values = values;
    this.#data = kind === 'exact' ? values.of(entity) : original;
    this.#state = {
      __em: state.__em,
      __managed: state.__managed,
      __initialized: state.__initialized,
      __processing: false,
      __touched: kind === 'exact' && state.__touched,
      __pk: state.__pk,
      __identifier: undefined,
      __loadedProperties: new Set(state.__loadedProperties),
      __originalEntityData: original,
    };
    for (const property of state.__meta.props) {
      if (!isKept(property)) continue;
      const { name } = property;
      const value = entity[name];
      if (isToMany(property) && isCollection(value))
        this.#collections.push(snapshotOf(name, value, kind === 'stored' && original !== undefined));
      else this.#properties.push([name, value]);
    }
  }

  /** The entity had a row. */
  get wasStored(): boolean {
    return this.#state.__originalEntityData !== undefined;
  }

  get hasChanged(): boolean {
    const entity = this.#entity;
    return (
      this.#changedKeys().length > 0 ||
      this.#collections.some(({ collection, items }) => !isSameList(collection.getItems(false), items)) ||
      this.#properties.some(([name, value]) => value === undefined && isCollection(entity[name]))
    );
  }

  /** Somebody has written the entity since. */
  get isOutdated(): boolean {
    const then = this.#state.__originalEntityData;
    const now = this.#entity.__helper.__originalEntityData;
    return then && now ? this.#values.differingKeys(this.#entity, then, now).length > 0 : then !== now;
  }

  /** Setting a relation changes the entity at its other end, so each step is taken for all before the next. */
  static restore(snapshots: readonly EntitySnapshot[]): void {
    for (const snapshot of snapshots) snapshot.#restoreProperties();
    for (const snapshot of snapshots) snapshot.#restoreContents();
    for (const snapshot of snapshots) snapshot.#restoreCollections();
    for (const snapshot of snapshots) {
      const { __originalEntityData: original, __loadedProperties: loaded } = snapshot.#state;
      Object.assign(snapshot.#entity.__helper, snapshot.#state, {
        __originalEntityData: original && { ...original },
        __loadedProperties: new Set(loaded),
      });
      for (const { name, items, stored } of snapshot.#collections)
        (snapshot.#entity[name] as Collection).setDirty(!isSameList(items, stored));
    }
  }

  #changedKeys(): string[] {
    const entity = this.#entity;
    return this.#data ? this.#values.differingKeys(entity, this.#data, this.#values.of(entity)) : [];
  }

  #restoreProperties(): void {
    for (const [name, value] of this.#properties)
      if (this.#entity[name] !== value) this.#entity[name] = value;
  }

  /** Undoes what was changed inside an object, or before a `'stored'` snapshot was taken. */
  #restoreContents(): void {
    if (this.#data && this.wasStored) this.#values.set(this.#entity, this.#data, this.#changedKeys());
  }

  #restoreCollections(): void {
    const entity = this.#entity;
    for (const { name, collection: kept, isInitialized, items, stored } of this.#collections) {
      let collection = kept;
      if (!isInitialized && kept.isInitialized()) {
        // A collection cannot be unloaded.
        collection = new (kept.constructor as CollectionClass)(entity, undefined, false);
        collection.property = kept.property;
      }
      if (entity[name] !== collection) entity[name] = collection;
      if (!isSameList(stored, collection.getSnapshot())) {
        fill(collection, stored);
        collection.takeSnapshot();
      }
      fill(collection, items);
    }
  }
}

function isKept({ embedded, persist, getter, setter }: Property): boolean {
  return embedded === undefined && persist !== false && (!getter || setter === true);
}

function snapshotOf(name: string, collection: Collection, dropsChanges: boolean): CollectionSnapshot {
  const items = collection.getItems(false);
  const stored = collection.isDirty() ? collection.getSnapshot() : items;
  // A collection has no snapshot if its items were replaced without being loaded.
  const isInitialized = collection.isInitialized() && !(dropsChanges && !stored);
  return {
    name,
    collection,
    isInitialized,
    items: dropsChanges ? (stored ?? []) : items,
    stored: stored ?? [],
  };
}

function fill(collection: Collection, items: readonly Entity[]): void {
  const present = collection.getItems(false);
  if (isSameList(present, items)) return;
  for (const item of present.reverse()) collection.removeWithoutPropagation(item);
  for (const item of items) collection.addWithoutPropagation(item);
}
