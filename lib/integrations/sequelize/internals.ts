/** The members of Sequelize 6 that the integration uses, with those that its types leave out. */
import type { QueryOptions, Transaction, TransactionOptions } from 'sequelize';

export const CALLER = 'joinSequelize()';

export type Settings = Readonly<Record<string, unknown>>;

/** Sequelize's `Transaction`. */
export interface Handle extends Transaction {
  readonly id: string;
  connection: object;
  /** Once it is set, Sequelize refuses the transaction's statements. */
  finished?: 'commit' | 'rollback';
  setDeferrable(): Promise<unknown>;
}

/** What `Sequelize.useCLS()` takes. */
export interface Namespace {
  get(key: string): unknown;
  set(key: string, value: unknown): unknown;
  run(action: () => void): unknown;
}

export interface ConnectionManager {
  readonly constructor: { readonly _typecast?: (field: unknown, next: unknown) => unknown };
  readonly lib?: { readonly types?: unknown };
  getConnection(options?: QueryOptions): Promise<object>;
  releaseConnection(connection: object): void;
  destroyConnection(connection: object): Promise<void>;
  close(): Promise<void>;
  getTypeParser(oid: number, format?: string): unknown;
  _refreshDynamicOIDs(connection: { query(text: string): unknown }): Promise<void>;
}

type ErrorClass = new (parent: unknown) => Error;

export interface Instance {
  readonly Sequelize: {
    readonly Transaction: new (sequelize: Instance, options: TransactionOptions) => Handle;
    readonly Model: object;
    readonly _cls?: Namespace;
  } & Record<`${string}Error`, ErrorClass | undefined>;
  readonly config: {
    readonly host?: string;
    readonly port?: number | string;
    readonly database?: string;
    readonly username?: string;
    readonly replication?: unknown;
    readonly keepDefaultTimezone?: boolean;
    readonly dialectOptions?: Settings;
  };
  readonly options: {
    readonly timezone: string;
    readonly isolationLevel?: string | null;
    readonly standardConformingStrings?: boolean;
    databaseVersion: string | 0;
  };
  readonly dialect: {
    readonly Query: new (
      connection: object,
      sequelize: Instance,
      options: object,
    ) => { formatError(error: unknown): Error };
  };
  readonly connectionManager: ConnectionManager;
  readonly models: Readonly<Record<string, object>>;
  getDialect(): string;
  getQueryInterface(): object;
  query(sql: unknown, options?: QueryOptions): Promise<unknown>;
  transaction(options?: unknown, work?: unknown): Promise<unknown>;
  hasHook(type: string): boolean;
  addHook(type: string, ...rest: unknown[]): unknown;
}

/** The first private member that the integration needs and does not find. */
export function missingFrom(sequelize: Instance): string | undefined {
  const { Transaction, Model } = sequelize.Sequelize;
  const manager = sequelize.connectionManager;
  const methods: [owner: unknown, ...names: string[]][] = [
    [Transaction.prototype, 'setDeferrable'],
    [sequelize.dialect.Query.prototype, 'formatError'],
    [manager, 'getConnection', 'releaseConnection', 'destroyConnection', 'close'],
    sequelize.getDialect() === 'postgres'
      ? [manager, 'getTypeParser', '_refreshDynamicOIDs']
      : [manager.constructor, '_typecast'],
  ];
  for (const [owner, ...names] of methods) {
    const missing = names.find((name) => typeof Reflect.get(owner as object, name) !== 'function');
    if (missing) return `${missing}()`;
  }
  // Older models do not read the namespace, and their hooks would get no transaction. Several methods are tried, since
  // other libraries wrap some.
  const readsNamespace = Object.getOwnPropertyNames(Model)
    .filter((name) => /^(?:find(?:All|One)|count|upsert|bulkCreate|restore)$/.test(name))
    .some((name) => String(Reflect.get(Model, name)).includes('constructor._cls'));
  return readsNamespace ? undefined : 'the namespace in its models';
}
