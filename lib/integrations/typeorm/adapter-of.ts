import { isDeepStrictEqual } from 'node:util';
import type { Observable } from 'rxjs';
import type { DataSource } from 'typeorm';
import { MysqlAdapter } from '../../adapters/mysql';
import { PgAdapter } from '../../adapters/pg';
import { profileOf } from '../../adapters/stand-in/stand-in-pool';
import type { AdapterOptions, TransactionAdapter } from '../../core/adapter/adapter';
import { driverOf, familyOf, poolOf } from './internals';
import { followPool } from './own-pool';

/** What a `PgAdapter` and a `MysqlAdapter` have in common, without the types of either driver. */
export interface DataSourceAdapter extends TransactionAdapter {
  /** Runs a statement on subscription, in the subscriber's transaction if it has one. Emits the driver's result. */
  query<Result = unknown>(sql: string, values?: readonly unknown[]): Observable<Result>;
  /** The stand-in for the pool, whose statements run in the caller's transaction. It gives the driver's result. */
  readonly pool: { query<Result = unknown>(sql: string, values?: readonly unknown[]): Promise<Result> };
}

/** The options of a `PgAdapter` or a `MysqlAdapter`. */
export interface DataSourceAdapterOptions extends AdapterOptions {
  /** PostgreSQL only: keeps statements that have values prepared on the server. */
  readonly prepare?: boolean | undefined;
  /** PostgreSQL only: sends BEGIN and savepoints by themselves. */
  readonly separateBegin?: boolean | undefined;
  /** MySQL and MariaDB only: sends BEGIN and batches in one text, on a direct connection. */
  readonly combineStatements?: boolean | undefined;
}

interface Made {
  readonly adapter: TransactionAdapter;
  readonly options: DataSourceAdapterOptions;
}

type PgPool = ConstructorParameters<typeof PgAdapter>[0];
type MysqlPool = { promise(): MysqlAdapter['pool'] };

const made = new WeakMap<DataSource, Made>();

/**
 * The `PgAdapter` or `MysqlAdapter` on an initialized DataSource's own pool, so that the DataSource's connection
 * options hold. Every call gives the same adapter. For the driver's types, name it: `adapterOf<PgAdapter>(dataSource)`.
 */
// eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- a DataSource's type does not tell its driver
export function adapterOf<Adapter extends TransactionAdapter = DataSourceAdapter>(
  dataSource: DataSource,
  options?: DataSourceAdapterOptions,
): Adapter {
  const first = made.get(dataSource) ?? make(dataSource, options);
  made.set(dataSource, first);
  if (options === undefined || isDeepStrictEqual({ ...options }, first.options))
    return first.adapter as Adapter;
  throw new TypeError(
    'adapterOf() was given options for a DataSource that has an adapter already, with other options. Give them ' +
      'where that adapter is made.',
  );
}

function make(dataSource: DataSource, options: DataSourceAdapterOptions | undefined): Made {
  const family = familyOf(dataSource, 'adapterOf()');
  const driver = driverOf(dataSource);
  const own = poolOf(driver);
  if (!own) {
    throw new TypeError(
      dataSource.isInitialized
        ? "adapterOf() cannot find the DataSource's pool. Use pg or mysql2, in this package's peer range."
        : 'adapterOf() needs the pool of an initialized DataSource. Await dataSource.initialize() first.',
    );
  }
  const behindStandIn = profileOf(own)?.adapter;
  if (behindStandIn) return { adapter: behindStandIn, options: {} };
  if (family === 'mysql' && !('promise' in own))
    throw new TypeError("adapterOf() needs mysql2. Set the DataSource's connectorPackage to 'mysql2'.");

  const adapter =
    family === 'postgresql'
      ? new PgAdapter(followPool(driver, own as PgPool), options)
      : new MysqlAdapter(followPool(driver, own as MysqlPool).promise(), options);
  return { adapter, options: { ...options } };
}
