import type { ClientBase, Pool, QueryResult, QueryResultRow } from 'pg';
import type { Observable } from 'rxjs';
import type { AdapterOptions, ConnectionHost, TransactionAdapter } from '../../core/adapter/adapter';
import { ADAPTER_CHECKS, acquireTimeoutOf, replyTimeoutOf } from '../../core/adapter/adapter-options';
import { POSTGRESQL_ERRORS } from '../../core/classification/postgresql-errors';
import type { TwoPhaseAdapter, TwoPhaseConnection, TwoPhaseParticipant } from '../../core/adapter/two-phase';
import { batchSizeOf } from '../cursors/batch-size';
import { batchedRead } from '../cursors/batched-read';
import { aBoolean, checkOptions, type Checks, invalid } from '../../core/options/checks';
import type { Isolation } from '../../core/options/options';
import { SQL_ISOLATIONS } from '../sql/commands';
import { listenFunctions, sqlFamilies } from '../sql/sql-connection';
import { offerRoutedPool } from '../stand-in/routed-pool';
import { refuseStandIn } from '../stand-in/stand-in-pool';
import { type Emitted, lend } from '../../core/statement/lend';
import { batch, type BatchResults } from '../../core/manager/batch';
import { batchable } from '../../core/statement/batchable';
import { objectTo } from './batch-plan';
import { checkOut } from './check-out';
import { type DriverPool, sqlStateOf } from './driver';
import { listen } from './listen';
import type { ConnectionSettings, PgConnection } from './pg-connection';
import { PgCursor } from './pg-cursor';
import { isStaleStatement } from './prepared-statements';
import { type PgBatchQuery, type PgQuery, toStatement } from './query-config';
import { pgStandIn } from './stand-in';
import { StatementNames } from './statement-names';
import { PG_TWO_PHASE } from './two-phase';

/** The options of a `PgAdapter`. */
export interface PgAdapterOptions extends AdapterOptions {
  /** Keeps statements that have values prepared on the server. Off by default, since many poolers lose them. */
  readonly prepare?: boolean | undefined;
  /** Sends BEGIN and savepoints by themselves, for a proxy that cannot take them with the next statement. */
  readonly separateBegin?: boolean | undefined;
}

const CHECKS: Checks<PgAdapterOptions> = { ...ADAPTER_CHECKS, prepare: aBoolean, separateBegin: aBoolean };

/**
 * PostgreSQL through your own `pg.Pool`, which it never closes. Make one adapter for each pool:
 * a statement joins the transactions of its own adapter only.
 */
export class PgAdapter implements TwoPhaseAdapter {
  readonly name: string = 'PostgreSQL';
  readonly isolationLevels: readonly Isolation[] = SQL_ISOLATIONS;
  readonly defaultIsolation: Isolation = 'READ_COMMITTED';
  readonly supportsSavepoints: boolean = true;
  /** For an `XaAdapter`: the commands of two-phase commit. */
  readonly twoPhase: TwoPhaseParticipant = PG_TWO_PHASE;
  readonly acquireTimeout: number;
  readonly requireTransaction: boolean;
  readonly #pool: DriverPool;
  readonly #settings: ConnectionSettings;
  readonly #names = new StatementNames();
  #standIn: Pool | undefined;
  /** This adapter, typed with the connection that stays out of the public types. */
  // eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- connect() gives nothing else
  readonly #self = this as TransactionAdapter as TransactionAdapter<PgConnection>;

  constructor(pool: Pool, options?: PgAdapterOptions) {
    if (!isPool(pool)) throw invalid('first argument of new PgAdapter()', pool, 'a pg.Pool');
    refuseStandIn(pool, 'new PgAdapter()');
    const checked = checkOptions(options, CHECKS, 'PgAdapter options');
    this.#pool = pool as DriverPool;
    this.acquireTimeout = acquireTimeoutOf(checked);
    this.requireTransaction = checked.requireTransaction ?? false;
    this.#settings = {
      pool: this.#pool,
      acquireTimeout: this.acquireTimeout,
      replyTimeout: replyTimeoutOf(checked),
      prepare: checked.prepare ?? false,
      separateBegin: checked.separateBegin ?? false,
    };
    sqlFamilies.set(this, 'postgresql');
    offerRoutedPool(this.#self, (router) =>
      pgStandIn({
        pool: this.#pool,
        adapter: router,
        names: new StatementNames(router),
      }),
    );
    listenFunctions.set(this, (channel) => listen(this.#pool, channel));
  }

  /**
   * A stand-in for the pool, to hand to an ORM or to existing code. Its statements run in the caller's
   * transaction, where a BEGIN becomes a savepoint. Its `end()` leaves your pool open.
   */
  get pool(): Pool {
    return (this.#standIn ??= pgStandIn({
      pool: this.#pool,
      adapter: this.#self,
      names: this.#names,
    }));
  }

  /** Runs a statement on subscription, in the subscriber's transaction if it has one. Emits pg's result. */
  query<Row extends QueryResultRow = QueryResultRow>(
    query: string | PgQuery,
    values?: readonly unknown[],
  ): Observable<QueryResult<Row>> {
    const checked = this.#names.complete(toStatement(query, values, 'query()'));
    return batchable(this.#self, checked, (connection) => connection.run<Row>(checked));
  }

  /**
   * Sends statements from `query` in one round trip, stops at the first that fails, and emits their results. Outside
   * a transaction it has one of its own. Directly under `transactional()`, BEGIN and COMMIT travel with it.
   *
   * @throws TypeError at once, if a statement does not come straight from `query`, or would end the transaction.
   */
  batch<Statements extends readonly Observable<unknown>[]>(
    statements: readonly [...Statements],
  ): Observable<BatchResults<Statements>> {
    return batch(this.#self, statements, objectTo);
  }

  /**
   * Lends the native client to `callback`, as one statement, and emits what it returns: a value, a
   * Promise's result or an Observable's values. The client stops working when the callback is done.
   */
  use<Result>(callback: (client: ClientBase) => Result): Observable<Emitted<Result>> {
    return lend(
      this.#self,
      (connection, whyRefused, idleLimit) => connection.lend(whyRefused, idleLimit),
      callback,
    );
  }

  /**
   * Reads a large result in constant memory. The next batch is fetched when the Promise or Observable
   * that `handler` returned has finished. Emits the number of rows read.
   */
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- the caller states the row type, as with query()
  readBatches<Row extends QueryResultRow = QueryResultRow>(
    query: string | PgBatchQuery,
    handler: (rows: Row[]) => unknown,
  ): Observable<number> {
    const checked = toStatement(query, undefined, 'readBatches()');
    const createCursor = (): PgCursor<Row> => new PgCursor(checked);
    return batchedRead(
      this.#self,
      { batchSize: batchSizeOf(query), needsTransaction: true, createCursor },
      handler,
    );
  }

  /** For the manager: the pool and its size. */
  get capacity(): { readonly pool: object; readonly size: number } {
    return { pool: this.#pool, size: this.#pool.options.max };
  }

  /** For the manager: takes a connection from the pool. */
  connect(host: ConnectionHost): Promise<TwoPhaseConnection> {
    return checkOut(this.#settings, host);
  }

  /** Whether `error` is a serialization failure, a deadlock or a stale prepared statement, which `retry` repeats by default. */
  isTransient(error: unknown): boolean {
    return POSTGRESQL_ERRORS.get(sqlStateOf(error))?.isTransient ?? isStaleStatement(error);
  }
}

function isPool(value: unknown): boolean {
  const pool = value as Partial<Pool> | null | undefined;
  return typeof pool?.connect === 'function' && typeof pool.options?.max === 'number';
}
