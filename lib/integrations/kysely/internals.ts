/** The members of Kysely that are not public and that the integration relies on. `internalsOf` checks them. */
import { invalid } from '../../core/options/checks';
import { cannotJoin } from '../orm/find-database';

export const CALLER = 'joinKysely()';

/** Kysely's `DatabaseConnection`. */
export interface Connection {
  executeQuery(...args: unknown[]): Promise<unknown>;
  streamQuery(...args: unknown[]): AsyncIterableIterator<unknown>;
  cancelQuery?: unknown;
  killSession?: unknown;
}

export interface ConnectionProvider {
  provideConnection<T>(consumer: (connection: Connection) => Promise<T>): Promise<T>;
}

/** Kysely's `QueryExecutor`: an instance's plugins, and where it gets its connections. */
export interface Executor extends ConnectionProvider {
  readonly adapter: { acquireMigrationLock: (db: Instance, ...args: unknown[]) => Promise<void> };
  withConnectionProvider(provider: ConnectionProvider): Executor;
}

/** Kysely's `Driver`. All instances that derive from one share it. */
export interface Driver {
  acquireConnection: (...args: unknown[]) => Promise<Connection>;
  beginTransaction: (...args: unknown[]) => Promise<void>;
  commitTransaction(): Promise<void>;
  rollbackTransaction(): Promise<void>;
  savepoint(...args: unknown[]): Promise<void>;
  rollbackToSavepoint(...args: unknown[]): Promise<void>;
  releaseSavepoint(...args: unknown[]): Promise<void>;
}

/** What an instance keeps in a private field, and what its builders and handles are constructed from. */
export interface Props {
  readonly dialect: { createDriver(): unknown };
  readonly driver: Partial<Driver>;
  readonly executor: Executor;
}

export type Callback = (db: Instance) => unknown;

export interface Settings {
  readonly isolationLevel?: string;
  readonly accessMode?: string;
}

export interface Builder {
  execute(callback?: Callback, ...options: unknown[]): Promise<unknown>;
}

/** A `Kysely`, or a `Transaction`. */
export interface Instance {
  readonly isTransaction: boolean;
  getExecutor(): Executor;
  connection(): Builder;
  transaction(): Builder;
  startTransaction(): Builder;
  withoutPlugins(): Instance;
  selectFrom(table: string): { selectAll(): { compile(): { sql: string } } };
}

type BuilderClass = new (props: Props & Settings) => Builder;

export interface Internals {
  readonly props: Props & { readonly driver: Driver };
  /** The `pool` that the dialect was given: a pool, a function, or `undefined` if the dialect takes none. */
  readonly pool: unknown;
  /** The classes of the builders, from whichever build of Kysely the user has loaded. */
  readonly TransactionBuilder: BuilderClass;
  readonly ControlledTransactionBuilder: BuilderClass;
}

/** Throws unless `orm` is a Kysely instance. */
export function instanceOf(orm: unknown): Instance {
  const instance = orm as Partial<Instance> | null | undefined;
  if (typeof instance?.selectFrom !== 'function' || typeof instance.getExecutor !== 'function')
    throw invalid(`first argument of ${CALLER}`, orm, 'a Kysely instance');
  if (instance.isTransaction) throw cannotJoin(CALLER, 'It is a transaction. Give it the Kysely instance.');
  return instance as Instance;
}

/** Reads what `orm` was set up with. It opens no connection, and calls no function in the dialect's settings. */
export function internalsOf(orm: Instance): Internals {
  const props = frozenDuring(() => orm.connection()).find(
    (frozen) => 'driver' in frozen && 'dialect' in frozen && 'executor' in frozen,
  ) as Internals['props'] | undefined;
  // This is a plain Kysely, even if `orm` is of a subclass or has been joined.
  const plain = Object.getPrototypeOf(orm.withoutPlugins()) as Partial<Instance>;
  if (
    typeof props?.driver.acquireConnection !== 'function' ||
    !plain.transaction ||
    !plain.startTransaction
  ) {
    throw cannotJoin(
      CALLER,
      'Its settings cannot be read. Use a version of Kysely in the peer range, which starts at 0.28, and do ' +
        "not freeze JavaScript's built-in objects before this call.",
    );
  }
  const { transaction, startTransaction } = Object.getPrototypeOf(orm) as Partial<typeof plain>;
  if (transaction !== plain.transaction || startTransaction !== plain.startTransaction) {
    throw cannotJoin(
      CALLER,
      'Its class overrides transaction() or startTransaction(), which this call replaces. Give the override ' +
        'another name.',
    );
  }
  return {
    props,
    pool: poolOf(props),
    TransactionBuilder: plain.transaction.call(orm).constructor as BuilderClass,
    ControlledTransactionBuilder: plain.startTransaction.call(orm).constructor as BuilderClass,
  };
}

function poolOf({ dialect }: Props): unknown {
  const settings = frozenDuring(() => dialect.createDriver());
  const pools = new Set(settings.flatMap((frozen) => ('pool' in frozen ? [frozen.pool] : [])));
  if (pools.size <= 1) return [...pools][0];
  throw cannotJoin(
    CALLER,
    "Its dialect has several pools, as for read replicas, so a transaction's statements could go to another. " +
      'Give it db.pool alone, and make a second instance for the replicas.',
  );
}

/**
 * The objects that `construct` passes to `Object.freeze`. Kysely has no accessor for its dialect or its pool, but
 * its constructors freeze their arguments. The global is back in place before any other code can run.
 */
function frozenDuring(construct: () => unknown): object[] {
  const { freeze } = Object;
  const seen: object[] = [];
  Reflect.set(Object, 'freeze', (value: unknown) => {
    if (typeof value === 'object' && value !== null) seen.push(value);
    return freeze(value);
  });
  try {
    construct();
  } finally {
    Reflect.set(Object, 'freeze', freeze);
  }
  return seen;
}
