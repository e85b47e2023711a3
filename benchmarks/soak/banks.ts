/** What the soak needs from each SQL database. */
import { createPool } from 'mysql2/promise';
import { Pool } from 'pg';
import { map, type Observable } from 'rxjs';
import type { TransactionAdapter } from 'rxjs-transactional';
import { MysqlAdapter } from 'rxjs-transactional/mysql';
import { PgAdapter } from 'rxjs-transactional/pg';
import { mysqlIsMissing, startMysql } from '../../throwaway-servers/mysql';
import { postgresIsMissing, startPostgres } from '../../throwaway-servers/postgres';
import type { Database } from '../../throwaway-servers/server';

export interface Bank {
  readonly adapter: TransactionAdapter;
  /** Runs `sql`, whose placeholders are question marks, through the adapter. */
  run(sql: string, values?: unknown[]): Observable<unknown[][]>;
  /** The same as a statement that `batch` takes. */
  query(sql: string, values?: unknown[]): Observable<unknown>;
  batch(statements: Observable<unknown>[]): Observable<unknown>;
  /** Runs `sql` on a pool that the library knows nothing of. */
  look(sql: string): Promise<unknown[][]>;
  /** Closes one of the adapter's connections from the server's side. `pick` is from 0 up to 1. */
  killOne(pick: number): Promise<boolean>;
  /** Connections that are checked out, and requests that wait for one. */
  outstanding(): number;
  /** The adapter's connections that the server has in a transaction. */
  inTransaction(): Promise<number>;
  readonly sleep: string;
  close(): Promise<unknown>;
}

export interface BankKind {
  readonly isMissing: string | undefined;
  start(): Promise<Database>;
  open(url: string, schema: string, poolSize: number): Bank;
}

const choose = (rows: unknown[][], pick: number) => rows[Math.floor(pick * rows.length)]?.[0];

function openPostgres(connectionString: string, schema: string, max: number): Bank {
  // pg asks for a listener, for the errors of idle connections.
  const pool = new Pool({ connectionString, max }).on('error', () => undefined);
  const witness = new Pool({ connectionString, max: 1 }).on('error', () => undefined);
  witness.on('connect', (client) => client.on('error', () => undefined));
  const adapter = new PgAdapter(pool);
  const look = async (text: string) => (await witness.query({ text, rowMode: 'array' })).rows;
  const others = `from pg_stat_activity where application_name = '${schema}' and pid <> pg_backend_pid()`;
  const query = (sql: string, values?: unknown[]) => {
    let count = 0;
    const text = sql.replaceAll('?', () => `$${++count}`);
    return adapter.query<never>({ text, values, rowMode: 'array' });
  };
  return {
    adapter,
    look,
    query,
    batch: (statements) => adapter.batch(statements),
    run: (sql, values) => query(sql, values).pipe(map(({ rows }) => rows)),
    async killOne(pick) {
      const pid = choose(await look(`select pid ${others}`), pick);
      return pid !== undefined && (await look(`select pg_terminate_backend(${pid})`))[0][0] === true;
    },
    outstanding: () => pool.totalCount - pool.idleCount + pool.waitingCount,
    inTransaction: async () => (await look(`select pid ${others} and state <> 'idle'`)).length,
    sleep: 'select pg_sleep(5)',
    close: () => Promise.all([pool.end(), witness.end()]),
  };
}

function openMysql(uri: string, _schema: string, connectionLimit: number): Bank {
  const pool = createPool({ uri, connectionLimit, rowsAsArray: true });
  const witness = createPool({ uri, connectionLimit: 1, rowsAsArray: true });
  const adapter = new MysqlAdapter(pool);
  const look = async (sql: string) => (await witness.query(sql))[0] as unknown[][];
  const others = 'from information_schema.processlist where db = database() and id <> connection_id()';
  const queues = pool.pool as unknown as Record<string, { length: number }>;
  return {
    adapter,
    look,
    query: (sql, values) => adapter.query(sql, values),
    batch: (statements) => adapter.batch(statements),
    run: (sql, values) => adapter.query<unknown[][]>(sql, values).pipe(map(([rows]) => rows)),
    async killOne(pick) {
      const id = choose(await look(`select id ${others}`), pick);
      return id !== undefined && look(`kill ${id}`).then(() => true);
    },
    outstanding: () =>
      queues._allConnections.length - queues._freeConnections.length + queues._connectionQueue.length,
    inTransaction: async () =>
      (
        await look(
          `select 1 from information_schema.innodb_trx where trx_mysql_thread_id in (select id ${others})`,
        )
      ).length,
    sleep: 'select sleep(5)',
    close: () => Promise.all([pool.end(), witness.end()]),
  };
}

export const BANKS: Record<string, BankKind> = {
  postgresql: { isMissing: postgresIsMissing, start: startPostgres, open: openPostgres },
  mysql: { isMissing: mysqlIsMissing, start: startMysql, open: openMysql },
};
