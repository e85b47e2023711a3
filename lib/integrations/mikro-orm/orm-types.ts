/**
 * What this folder uses of MikroORM, in the form that versions 6 and 7 share. It is written out because their own
 * types differ, and because some of it is marked internal there. `requirements.ts` checks those members.
 */

export type Data = Record<string, unknown>;

export interface Property {
  readonly name: string;
  readonly kind: string;
  /** Set on a property of an embeddable. */
  readonly embedded?: unknown;
  readonly columnTypes?: readonly string[];
  readonly persist?: boolean;
  readonly getter?: boolean;
  readonly setter?: boolean;
}

export interface Metadata {
  readonly class: unknown;
  readonly className: string;
  readonly tableName: string;
  readonly schema?: string;
  readonly root: Metadata;
  readonly props: readonly Property[];
  readonly properties: Readonly<Record<string, Property | undefined>>;
  readonly versionProperty?: string;
}

/** MikroORM's record of an entity. */
export interface EntityState {
  readonly __meta: Metadata;
  __em?: EntityManager | undefined;
  __managed?: boolean;
  __initialized: boolean;
  __processing: boolean;
  __touched?: boolean;
  __schema?: string;
  __pk?: unknown;
  __identifier?: unknown;
  __loadedProperties: Set<string>;
  /** The values that the database has, as far as MikroORM knows. A new or deleted entity has none. */
  __originalEntityData?: Data | undefined;
  getSerializedPrimaryKey(): string;
}

export interface Entity extends Data {
  readonly __helper: EntityState;
}

export interface Collection {
  property: unknown;
  isInitialized(): boolean;
  isDirty(): boolean;
  setDirty(isDirty: boolean): void;
  getItems(check: false): Entity[];
  getSnapshot(): Entity[] | undefined;
  takeSnapshot(): void;
  addWithoutPropagation(item: Entity): void;
  removeWithoutPropagation(item: Entity): void;
  init(options: object): Promise<unknown>;
}

export interface IdentityMap extends Iterable<Entity> {
  store(entity: Entity): void;
  delete(entity: Entity): void;
  clear(): void;
}

export interface UnitOfWork {
  getIdentityMap(): IdentityMap;
  getPersistStack(): Set<Entity>;
  getRemoveStack(): Set<Entity>;
  getOrphanRemoveStack(): Set<Entity>;
  /** `visited` is given while a flush cascades. */
  persist(entity: Entity, visited?: Set<Entity>, options?: object): void;
  remove(entity: Entity, visited?: Set<Entity>, options?: object): void;
  scheduleOrphanRemoval(entity?: Entity, visited?: Set<Entity>): void;
  unsetIdentity(entity: Entity): void;
  commit(): Promise<void>;
  clear(): void;
}

export interface ForkOptions {
  readonly useContext?: boolean;
  readonly cloneEventManager?: boolean;
  readonly keepTransactionContext?: boolean;
  readonly disableContextResolution?: boolean;
}

export interface TransactionOptions {
  readonly ctx?: object | undefined;
  readonly propagation?: string;
  readonly isolationLevel?: string;
  readonly readOnly?: boolean;
  readonly clear?: boolean;
  readonly flushMode?: string;
  readonly ignoreNestedTransactions?: boolean;
  readonly loggerContext?: object;
  readonly signal?: AbortSignal;
  readonly sessionContext?: object;
  readonly eventBroadcaster?: { readonly em: EntityManager };
}

export interface Loader {
  load(key: [unknown, object | undefined]): Promise<unknown>;
}

export interface EntityManager {
  readonly global: boolean;
  readonly config: Configuration;
  getContext(validate?: boolean): EntityManager;
  fork(options?: ForkOptions): EntityManager;
  getUnitOfWork(useContext: false): UnitOfWork;
  getDriver(): Driver;
  getPlatform(): { getDefaultSchemaName(): string | undefined; convertsJsonAutomatically(): boolean };
  getEntityFactory(): object;
  getHydrator(): { hydrate(entity: Entity, meta: Metadata, data: Data, ...rest: unknown[]): void };
  getComparator(): {
    prepareEntity(entity: Entity): Data;
    diffEntities(name: unknown, a: Data, b: Data): Data;
  };
  getEventManager(): {
    /** Older releases of version 6 have only the field. */
    getSubscribers?(): Iterable<object>;
    readonly subscribers?: Iterable<object>;
    registerSubscriber(subscriber: object): void;
    dispatchEvent(event: string, args: object): unknown;
  };
  getTransactionContext(): object | undefined;
  setTransactionContext(context: object): void;
  resetTransactionContext(): void;
  setLoggerContext(context: object): void;
  getLoggerContext(): object | undefined;
  /** From version 7 on. */
  getTransactionSessionContext?(): object | undefined;
  isTransactionDisabled?(): boolean;
  transactional<T>(work: (em: EntityManager) => T, options?: TransactionOptions): Promise<Awaited<T>>;
  begin(options?: TransactionOptions): Promise<void>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
  flush(): Promise<void>;
  tryFlush(name: unknown, options: { readonly flushMode?: string | undefined }): Promise<void>;
  clear(): void;
  persist(entities: unknown): EntityManager;
  remove(entities: unknown): EntityManager;
  findOne(name: unknown, where: unknown, options?: { readonly refresh?: boolean }): Promise<unknown>;
  populate(entities: unknown, ...rest: unknown[]): Promise<unknown>;
  lock(entity: Entity, lockMode: number, options?: unknown): Promise<void>;
  tryCache(...args: unknown[]): Promise<unknown>;
  storeCache(...args: unknown[]): Promise<void>;
}

export interface Configuration {
  get(key: string): unknown;
}

export interface Connection {
  transactional<T>(work: (context: object) => Promise<T>, options?: TransactionOptions): Promise<T>;
  begin(options?: TransactionOptions): Promise<object>;
  commit(context: object, ...rest: unknown[]): Promise<void>;
  rollback(context: object, ...rest: unknown[]): Promise<void>;
  execute(
    query: unknown,
    params: unknown,
    method: unknown,
    context?: object,
    log?: unknown,
  ): Promise<unknown>;
  connect(...args: unknown[]): unknown;
  checkConnection(): Promise<unknown>;
}

export interface Driver {
  getConnection(type?: string): Connection;
  createEntityManager(useContext?: boolean): EntityManager;
  find(name: unknown, where: unknown, options?: { readonly em?: EntityManager }): Promise<unknown>;
  lockPessimistic(entity: Entity, options: object): Promise<void>;
}

export interface Orm {
  readonly em: EntityManager;
  readonly config: Configuration;
  connect(): Promise<unknown>;
  reconnect(options?: object): Promise<void>;
  close(force?: boolean): Promise<void>;
}
