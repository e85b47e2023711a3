import type * as callbacks from 'mysql2';
import type * as promises from 'mysql2/promise';
import type { Observable } from 'rxjs';
import type {
  AdapterConnection,
  AdapterOptions,
  ConnectionHost,
  TransactionAdapter,
} from '../../core/adapter/adapter';
import { ADAPTER_CHECKS, acquireTimeoutOf, replyTimeoutOf } from '../../core/adapter/adapter-options';
import { MYSQL_ERRORS } from '../../core/classification/mysql-errors';
import type { TwoPhaseAdapter, TwoPhaseConnection, TwoPhaseParticipant } from '../../core/adapter/two-phase';
import { batchSizeOf } from '../cursors/batch-size';
import { batchedRead } from '../cursors/batched-read';
import { batch, type BatchResults } from '../../core/manager/batch';
import { aBoolean, checkOptions, type Checks, invalid } from '../../core/options/checks';
import type { Isolation } from '../../core/options/options';
import { SQL_ISOLATIONS } from '../sql/commands';
import { sqlFamilies } from '../sql/sql-connection';
import { offerRoutedPool } from '../stand-in/routed-pool';
import { refuseStandIn } from '../stand-in/stand-in-pool';
import { batchable } from '../../core/statement/batchable';
import { type Emitted, lend } from '../../core/statement/lend';
import { statement } from '../../core/statement/statement';
import { objectToStatement } from './batch-objection';
import { checkOut } from './check-out';
import { type DriverPool, errnoOf } from './driver';
import type { ConnectionSettings, MysqlConnection } from './mysql-connection';
import { MysqlCursor } from './mysql-cursor';
import { isQuery } from './plain-statement';
import { type MysqlBatchQuery, toQueryOptions } from './query-options';
import { mysqlStandIn } from './stand-in';
import { MYSQL_TWO_PHASE } from './two-phase';

type ConnectionOf<Pool> = Pool extends promises.Pool ? promises.Connection : callbacks.Connection;

/** The options of a `MysqlAdapter`. */
export interface MysqlAdapterOptions extends AdapterOptions {
  /**
   * Saves the round trips that `multipleStatements` saves, on a pool without it: the adapter turns multiple
   * statements on around its own texts alone. It needs a direct connection, since some proxies fail on requests
   * that are sent together. Default: false.
   */
  readonly combineStatements?: boolean | undefined;
}

const CHECKS: Checks<MysqlAdapterOptions> = { ...ADAPTER_CHECKS, combineStatements: aBoolean };

/**
 * MySQL or MariaDB through your own mysql2 pool, of either style, which it never closes. Make one adapter
 * for each pool: a statement joins the transactions of its own adapter only.
 */
export class MysqlAdapter<
  Pool extends promises.Pool | callbacks.Pool = promises.Pool,
> implements TwoPhaseAdapter {
  readonly name: string = 'MySQL';
  readonly isolationLevels: readonly Isolation[] = SQL_ISOLATIONS;
  readonly defaultIsolation: Isolation = 'REPEATABLE_READ';
  readonly supportsSavepoints: boolean = true;
  /** For an `XaAdapter`: the commands of two-phase commit. */
  readonly twoPhase: TwoPhaseParticipant = MYSQL_TWO_PHASE;
  readonly acquireTimeout: number;
  readonly requireTransaction: boolean;
  readonly #pool: DriverPool;
  readonly #settings: ConnectionSettings;
  readonly #lendsPromises: boolean;
  #standIn: Pool | undefined;
  /** This adapter, typed with the connection that stays out of the public types. */
  // eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- connect() gives nothing else
  readonly #self = this as TransactionAdapter as TransactionAdapter<MysqlConnection>;

  constructor(pool: Pool, options?: MysqlAdapterOptions) {
    const driverPool = [pool, (pool as Partial<promises.Pool> | null)?.pool].find(isDriverPool);
    if (!driverPool)
      throw invalid('first argument of new MysqlAdapter()', pool, "a pool from mysql2's createPool()");
    refuseStandIn(driverPool, 'new MysqlAdapter()');
    const checked = checkOptions(options, CHECKS, 'MysqlAdapter options');
    if (checked.combineStatements && driverPool.config.connectionConfig.compress)
      throw new TypeError(
        "The option combineStatements does not work with a pool's compress. Turn one of them off.",
      );
    this.#pool = driverPool;
    this.#lendsPromises = driverPool !== (pool as unknown);
    this.acquireTimeout = acquireTimeoutOf(checked);
    this.requireTransaction = checked.requireTransaction ?? false;
    this.#settings = {
      pool: driverPool,
      acquireTimeout: this.acquireTimeout,
      replyTimeout: replyTimeoutOf(checked),
      combineStatements: checked.combineStatements ?? false,
    };
    sqlFamilies.set(this, 'mysql');
    offerRoutedPool(this.#self, (router) => this.#standInOn(router));
  }

  /**
   * A stand-in for the pool, in its style, to hand to an ORM or to existing code. Its statements run in the
   * caller's transaction, where a BEGIN becomes a savepoint. Its `end()` leaves your pool open.
   */
  get pool(): Pool {
    return (this.#standIn ??= this.#standInOn(this.#self));
  }

  #standInOn(adapter: TransactionAdapter<MysqlConnection>): Pool {
    const standIn = mysqlStandIn(this.#pool, adapter);
    return (this.#lendsPromises ? standIn.promise() : standIn) as Pool;
  }

  /**
   * Runs a statement on subscription, in the subscriber's transaction if it has one. Emits mysql2's
   * `[result, fields]`. The driver escapes the values into the text.
   */
  query<Result = callbacks.QueryResult>(
    query: string | callbacks.QueryOptions,
    values?: unknown,
  ): Observable<[Result, callbacks.FieldPacket[]]> {
    const options = toQueryOptions(query, values, 'query()');
    return batchable(this.#self, options, (connection) => connection.query<Result>('query', options));
  }

  /**
   * Runs statements from `query()` in order, stops at the first failure, and emits their results as a tuple.
   * Outside a transaction it is atomic by itself. It takes one round trip with `combineStatements` or on a pool
   * with `multipleStatements`, and otherwise one for each statement.
   */
  batch<Statements extends readonly Observable<unknown>[]>(
    statements: readonly [...Statements],
  ): Observable<BatchResults<Statements>> {
    return batch(this.#self, statements, objectToStatement);
  }

  /** Like `query`, but as a prepared statement, whose values travel apart from the text. */
  execute<Result = callbacks.QueryResult>(
    query: string | callbacks.QueryOptions,
    values?: unknown,
  ): Observable<[Result, callbacks.FieldPacket[]]> {
    const options = toQueryOptions(query, values, 'execute()');
    return statement(this.#self, (connection) => connection.query<Result>('execute', options));
  }

  /**
   * Lends the native connection, in the pool's own style, to `callback` as one statement, and emits what it
   * returns: a value, a Promise's result or an Observable's values. The connection stops working when the
   * callback is done.
   */
  use<Result>(callback: (connection: ConnectionOf<Pool>) => Result): Observable<Emitted<Result>> {
    return lend(
      this.#self,
      (connection, whyRefused, idleLimit) => {
        const loan = connection.lend(whyRefused, idleLimit);
        const native = this.#lendsPromises ? loan.native.promise() : loan.native;
        return { ...loan, native: native as ConnectionOf<Pool> };
      },
      callback,
    );
  }

  /**
   * Reads a large result in constant memory. The next batch is fetched when the Promise or Observable
   * that `handler` returned has finished. Emits the number of rows read.
   */
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- the caller states the row type, as with query()
  readBatches<Row = callbacks.RowDataPacket>(
    query: string | MysqlBatchQuery,
    handler: (rows: Row[]) => unknown,
  ): Observable<number> {
    const options = { ...toQueryOptions(query, undefined, 'readBatches()'), timeout: undefined };
    // Asked for a cursor on DELETE … RETURNING, MariaDB 10.11 crashes.
    if (!isQuery(options.sql))
      throw new TypeError('readBatches() takes a SELECT. Run other statements with query().');
    const createCursor = (): MysqlCursor<Row> => new MysqlCursor(options);
    return batchedRead(
      this.#self,
      { batchSize: batchSizeOf(query), needsTransaction: true, createCursor },
      handler,
    );
  }

  /** For the manager: the pool and its size. */
  get capacity(): { readonly pool: object; readonly size: number } {
    return { pool: this.#pool, size: this.#pool.config.connectionLimit || Infinity };
  }

  /** For the manager: takes a connection from the pool. */
  connect(host: ConnectionHost): Promise<TwoPhaseConnection> {
    return checkOut(this.#settings, host);
  }

  /** For the manager: the session's level, since servers are often set to another than the documented one. */
  readIsolation(connection: AdapterConnection): Promise<Isolation | undefined> {
    return (connection as AdapterConnection & Pick<MysqlConnection, 'readIsolation'>).readIsolation();
  }

  /** Whether `error` is a deadlock or a write conflict, which `retry` repeats by default. */
  isTransient(error: unknown): boolean {
    return MYSQL_ERRORS.get(errnoOf(error))?.isTransient ?? false;
  }
}

function isDriverPool(value: unknown): value is DriverPool & callbacks.Pool {
  const pool = value as Partial<DriverPool> | null | undefined;
  return typeof pool?.getConnection === 'function' && typeof pool.config?.connectionLimit === 'number';
}
