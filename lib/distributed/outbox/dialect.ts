import { concatMap, map, type Observable, of } from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import type { SqlFamily } from '../../adapters/sql/sql-connection';
import { hexOf, SQL_DIALECTS, type SqlDialect } from '../../adapters/sql/sql-dialects';
import type { Ask, Row } from '../../adapters/sql/ask';

/** The SQL that differs between servers. Each `table` is quoted already, and each `lane` is a string of digits. */
export interface Dialect extends SqlDialect {
  /** The server's time, in ms since 1970. */
  readonly now: string;
  /** The placeholder of `write`'s value at `position`, from 1. */
  placeholder(position: number): string;
  /** Runs a statement in the subscriber's transaction, and emits how many rows it wrote. */
  write(db: TransactionAdapter, sql: string, values: readonly (string | null)[]): Observable<number>;
  /** The same statement, straight from the adapter's `query`, as a batch takes it. */
  query(db: TransactionAdapter, sql: string, values: readonly (string | null)[]): Observable<unknown>;
  /** Selects a text column whole, whatever the connection's character set. */
  fullText(column: string): string;
  /** Names the outbox's table for a read in the order of its index. */
  inLaneOrder(table: string): string;
  /** Names it for a read in the order of its primary key. */
  inSeqOrder(table: string): string;
  /** Like `deleteByKey`, for an UPDATE. */
  updateByKey(table: string): string;
  /** Takes or renews the leases that no other holder has, and gives the lanes that `holder` has now. */
  claim(ask: Ask, table: string, lanes: readonly string[], holder: string, ms: number): Promise<string[]>;
  hasPrimaryKey(ask: Ask, table: string): Promise<boolean>;
  /** Selects a row if the server is a replica, or a primary that has been made read-only. */
  readonly selectIfReadOnly: string;
  /** Whether `end()` was called on the driver's pool. */
  hasEnded(pool: { ending?: boolean; _closed?: boolean }): boolean;
  /** Ends an INSERT into the inbox so that a duplicate leaves the transaction usable. */
  readonly onDuplicateClause: string;
  /** Whether that INSERT failed only because the id is recorded already. */
  isDuplicate(error: unknown): boolean;
  /** Deletes up to `limit` of the inbox's oldest rows that meet `condition`, and emits how many. */
  deleteOldest(statements: Statements, table: string, condition: string, limit: number): Observable<number>;
}

/** Runs statements in the subscriber's transaction. */
interface Statements {
  select(sql: string): Observable<Row[]>;
  write(sql: string, values: readonly (string | null)[]): Observable<number>;
}

interface PgLike extends TransactionAdapter {
  query(sql: string, values: unknown[]): Observable<{ rowCount: number | null }>;
}

interface MysqlLike extends TransactionAdapter {
  query(sql: string): Observable<[{ affectedRows: number }]>;
  execute(sql: string, values: unknown[]): Observable<[{ affectedRows: number }]>;
}

const POSTGRESQL: Dialect = {
  ...SQL_DIALECTS.postgresql,
  now: 'floor(extract(epoch FROM statement_timestamp()) * 1000)::bigint',
  placeholder: (position) => `$${position}`,
  write: (db, sql, values) =>
    (db as PgLike).query(sql, [...values]).pipe(map(({ rowCount }) => rowCount ?? 0)),
  query: (db, sql, values) => (db as PgLike).query(sql, [...values]),
  fullText: (column) => column,
  inLaneOrder: (table) => table,
  inSeqOrder: (table) => table,
  updateByKey: (table) => `UPDATE ${table}`,

  async claim(ask, table, lanes, holder, ms) {
    const rows = await ask(
      `INSERT INTO ${table} AS lease (lane, holder, expires_at)
       SELECT unnest('{${lanes.join()}}'::bigint[]), '${holder}', ${this.now} + ${ms}
           ON CONFLICT (lane) DO UPDATE SET holder = excluded.holder, expires_at = excluded.expires_at
        WHERE lease.holder = excluded.holder OR lease.expires_at <= ${this.now} RETURNING lane`,
    );
    return rows.map(([lane = '']) => lane);
  },

  async hasPrimaryKey(ask, table) {
    const rows = await ask(
      `SELECT 1 FROM pg_index WHERE indrelid = ${this.literal(table)}::regclass AND indisprimary`,
    );
    return rows.length > 0;
  },

  selectIfReadOnly:
    "SELECT 1 WHERE pg_is_in_recovery() OR current_setting('default_transaction_read_only') = 'on'",
  hasEnded: (pool) => pool.ending === true,
  onDuplicateClause: ' ON CONFLICT (consumer, id) DO NOTHING',
  isDuplicate: () => false,
  deleteOldest: (statements, table, condition, limit) =>
    statements.write(
      `DELETE FROM ${table} WHERE ctid = ANY (ARRAY (SELECT ctid FROM ${table} WHERE ${condition} ORDER BY received_at LIMIT ${limit}))`,
      [],
    ),
};

const MYSQL: Dialect = {
  ...SQL_DIALECTS.mysql,
  now: "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)",
  // Values are sent in hex, since a connection whose character set lacks a character would store a question mark.
  placeholder: () => 'CONVERT(UNHEX(?) USING utf8mb4)',
  write(db, sql, values) {
    const mysql = db as MysqlLike;
    const inHex = values.map((value) => (value === null ? null : hexOf(value)));
    // SQL with no placeholders is used only once, and after `execute` the server would keep it prepared.
    const reply = values.length === 0 ? mysql.query(sql) : mysql.execute(sql, inHex);
    return reply.pipe(map(([{ affectedRows }]) => affectedRows));
  },
  query(db, sql, values) {
    // The values are written in here, since a pool's own queryFormat may know nothing of question marks.
    const literals = values.map((value) => (value === null ? 'NULL' : `'${hexOf(value)}'`)).values();
    return (db as MysqlLike).query(
      sql.replaceAll('UNHEX(?)', () => `UNHEX(${String(literals.next().value)})`),
    );
  },
  fullText: (column) => `CAST(${column} AS BINARY)`,
  inLaneOrder: (table) => `${table} FORCE INDEX (due)`,
  inSeqOrder: (table) => `${table} FORCE INDEX (PRIMARY)`,
  updateByKey: (table) => `UPDATE ${table} FORCE INDEX (PRIMARY)`,

  async claim(ask, table, lanes, holder, ms) {
    const ifFree = `IF(holder = '${holder}' OR expires_at <= ${this.now}`;
    await ask(
      `INSERT INTO ${table} (lane, holder, expires_at) VALUES ${lanes.map((lane) => `(${lane}, '${holder}', ${this.now} + ${ms})`).join()}
           ON DUPLICATE KEY UPDATE holder = ${ifFree}, '${holder}', holder),
                                   expires_at = ${ifFree}, ${this.now} + ${ms}, expires_at)`,
    );
    const rows = await ask(
      `SELECT concat(lane) FROM ${table} WHERE holder = '${holder}' AND lane IN (${lanes.join()}) LIMIT ${lanes.length}`,
    );
    return rows.map(([lane = '']) => lane);
  },

  hasPrimaryKey: async (ask, table) =>
    (await ask(`SHOW INDEX FROM ${table} WHERE Key_name = 'PRIMARY'`)).length > 0,

  // Aurora's replicas set only `innodb_read_only`. From MariaDB 12, `read_only` is a word and not a number.
  selectIfReadOnly:
    "SELECT 1 FROM DUAL WHERE concat(@@read_only) NOT IN ('0', 'OFF') OR concat(@@innodb_read_only) NOT IN ('0', 'OFF') LIMIT 1",

  hasEnded: (pool) => pool._closed === true,

  // On MySQL a failed statement leaves the transaction usable, and INSERT IGNORE would hide other errors too.
  onDuplicateClause: '',
  isDuplicate: (error) => MYSQL.errorKindOf(error) === 'duplicate',
  // The rows are selected first and then deleted by key, since a DELETE locks every row that it scans, and the gaps
  // between.
  deleteOldest: (statements, table, condition, limit) =>
    statements
      .select(`SELECT hex(id) FROM ${table} WHERE ${condition} ORDER BY received_at LIMIT ${limit}`)
      .pipe(
        concatMap((rows) => {
          if (rows.length === 0) return of(0);
          const ids = rows.map(([id = '']) => `X'${id}'`).join();
          return statements.write(`${MYSQL.deleteByKey(table)} WHERE ${condition} AND id IN (${ids})`, []);
        }),
      ),
};

export const DIALECTS: Record<SqlFamily, Dialect> = { postgresql: POSTGRESQL, mysql: MYSQL };
