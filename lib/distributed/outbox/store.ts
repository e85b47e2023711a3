import { catchError, concatMap, map, type Observable, throwError } from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import { UNMANAGED } from '../../core/connection/supervisor';
import { contextOf } from '../../core/context/subscribers';
import { IllegalTransactionStateError } from '../../core/errors';
import { ReactiveTransactionManager } from '../../core/manager/reactive-transaction-manager';
import { invalid } from '../../core/options/checks';
import { createTableIfMissing } from '../../adapters/sql/create-table';
import { type SqlConnection, sqlFamilies, type SqlFamily } from '../../adapters/sql/sql-connection';
import { type Ask, type Row, textOfRows } from '../../adapters/sql/ask';
import {
  outsideTransaction,
  withAutocommitConnection,
  type BorrowOptions,
} from '../../adapters/sql/autocommit-connection';
import { statement } from '../../core/statement/statement';
import { MAX_DELAY } from '../../core/timing/deadline';
import { ColdObservable } from '../../core/transaction/cold-observable';
import { type ActiveTransaction, activeTransactionIn } from '../../core/transaction/active-transaction';
import { type Dialect, DIALECTS } from './dialect';
import type { Table } from './tables';
import { OutboxConfigurationError, serverIsReadOnly } from './outbox-errors';

/** The database under an outbox or an inbox. */
export class Store {
  readonly adapter: TransactionAdapter<SqlConnection>;
  readonly family: SqlFamily;
  readonly dialect: Dialect;
  readonly #owner: 'Outbox' | 'Inbox';
  readonly #manager: ReactiveTransactionManager;

  constructor(db: TransactionAdapter, owner: 'Outbox' | 'Inbox') {
    const family = sqlFamilies.get(db);
    if (!family) {
      const hint =
        'a PgAdapter or a MysqlAdapter. Under routing or two-phase commit, give it one of the members';
      throw invalid(`first argument of new ${owner}()`, db, hint);
    }
    this.adapter = db as TransactionAdapter<SqlConnection>;
    this.family = family;
    this.dialect = DIALECTS[family];
    this.#owner = owner;
    // These scopes run none of the user's code, and the user may have opted out of `adoptSubscriptions`.
    this.#manager = new ReactiveTransactionManager(db, { adoptSubscriptions: false });
  }

  get poolHasEnded(): boolean {
    return this.dialect.hasEnded(this.adapter.capacity?.pool ?? {});
  }

  /** Subscribes to `work` in the subscriber's transaction. It errors if there is none. */
  inCallersTransaction<T>(caller: string, work: (active: ActiveTransaction) => Observable<T>): Observable<T> {
    return new ColdObservable((subscriber) => {
      if (subscriber.closed) return;
      const active = activeTransactionIn(contextOf(subscriber), this.adapter);
      if (!active) {
        throw new IllegalTransactionStateError(
          `${caller} was subscribed outside a transaction of its database, so it could not commit together with ` +
            'your other writes. Nothing was written. Put it under transactional().',
        );
      }
      work(active).subscribe(subscriber);
    });
  }

  /** Runs `work` in the subscriber's transaction, or else in one of its own, which has a time limit. */
  inTransaction<T>(work: Observable<T>): Observable<T> {
    // Twice `acquireTimeout`, because the wait for a connection counts towards the transaction's timeout.
    const limit = Math.min(2 * acquireTimeoutOf(this.adapter), MAX_DELAY);
    return new ColdObservable((subscriber) => {
      const timeout = activeTransactionIn(contextOf(subscriber), this.adapter) ? undefined : limit;
      this.#manager.execute(() => work, { name: this.#owner.toLowerCase(), timeout }).subscribe(subscriber);
    });
  }

  /**
   * Like `inTransaction`, but refuses a read-only server. It is for work that writes only if it finds something, which
   * on a replica could find nothing and report that as the truth.
   */
  onPrimary<T>(work: Observable<T>): Observable<T> {
    const check = statement(this.adapter, async (connection) => {
      if ((await connection.ask(this.dialect.selectIfReadOnly)).length === 0) return;
      const error = serverIsReadOnly();
      connection.abandon(error);
      throw error;
    });
    return this.inTransaction(check.pipe(concatMap(() => work)));
  }

  write(sql: string, values: readonly (string | null)[]): Observable<number> {
    return this.#explained(this.dialect.write(this.adapter, sql, values));
  }

  select(sql: string): Observable<Row[]> {
    return this.#explained(
      statement(this.adapter, (connection) => connection.ask(sql)).pipe(map(textOfRows)),
    );
  }

  /** Lends `work` a connection on which statements commit by themselves, and read only what is committed. */
  async withConnection<T>(borrowOptions: BorrowOptions, work: (ask: Ask) => Promise<T>): Promise<T> {
    try {
      return await withAutocommitConnection(this, borrowOptions, ({ ask }) => work(ask));
    } catch (error) {
      throw this.#explain(error);
    }
  }

  /** `withConnection` for each subscriber, outside its transaction. */
  onOwnConnection<T>(work: (ask: Ask) => Promise<T>): Observable<T> {
    return outsideTransaction(UNMANAGED, (borrowOptions) => this.withConnection(borrowOptions, work));
  }

  setUp(tables: readonly Table[]): Observable<void> {
    return this.onOwnConnection(async (ask) => {
      for (const { name, columns, ddl } of tables) {
        // PostgreSQL runs the joined statements as one transaction. On MySQL, a table's `ddl` is a single statement.
        await createTableIfMissing(ask, this.dialect, { name, columns, ddl: ddl.join('; ') }, (cause) =>
          misconfigured(
            `The table ${name} could not be created. Check that its schema exists and grant CREATE on that, ` +
              `or put the ${this.#owner}'s ddl in a migration.`,
            cause,
          ),
        );
        const defect = await this.dialect.defectOf(ask, name);
        if (defect) throw misconfigured(`The table ${name} ${defect}`);
        if (!(await this.dialect.hasPrimaryKey(ask, name)))
          throw misconfigured(`The table ${name} lacks the primary key of the ${this.#owner}'s ddl. Add it.`);
      }
    });
  }

  #explained<T>(source: Observable<T>): Observable<T> {
    return source.pipe(catchError((error: unknown) => throwError(() => this.#explain(error))));
  }

  #explain(error: unknown): unknown {
    const owner = this.#owner;
    switch (this.dialect.errorKindOf(error)) {
      case 'no such table':
        return misconfigured(
          `The ${owner} lacks a table. Run its setup(), or put its ddl in a migration.`,
          error,
        );
      case 'no such column':
        return misconfigured(
          `The ${owner}'s table has another layout than its ddl. Set the table option.`,
          error,
        );
      case 'not allowed':
        return misconfigured(
          `The database account lacks a privilege. Grant SELECT, INSERT, UPDATE and DELETE on the ${owner}'s tables.`,
          error,
        );
      default:
        return error;
    }
  }
}

function misconfigured(message: string, cause?: unknown): OutboxConfigurationError {
  return new OutboxConfigurationError(message, { cause });
}
