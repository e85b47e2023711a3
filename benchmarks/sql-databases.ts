import { createPool } from 'mysql2/promise';
import { Pool } from 'pg';
import type { Observable } from 'rxjs';
import type { TransactionAdapter } from 'rxjs-transactional';
import { MysqlAdapter } from 'rxjs-transactional/mysql';
import { PgAdapter } from 'rxjs-transactional/pg';
import { mysqlIsMissing, startMysql } from '../throwaway-servers/mysql';
import { postgresIsMissing, startPostgres } from '../throwaway-servers/postgres';

/** What the two adapters have in common. TypeScript cannot call a union of their generic methods. */
export interface SqlAdapter extends TransactionAdapter {
  query(sql: string): Observable<unknown>;
  readBatches(sql: string, handler: (rows: unknown[]) => unknown): Observable<number>;
}

/** How to start each SQL server, and open a pool and an adapter on it, by default with the driver's size. */
export const SQL_DATABASES = {
  postgresql: {
    isMissing: postgresIsMissing,
    start: startPostgres,
    durably: ['fsync=on'],
    open(connectionString: string, max = 10) {
      const pool = new Pool({ connectionString, max }).on('error', () => undefined);
      return { pool, db: new PgAdapter(pool) };
    },
  },
  mysql: {
    isMissing: mysqlIsMissing,
    start: startMysql,
    durably: ['innodb-flush-log-at-trx-commit=1'],
    open(uri: string, connectionLimit = 10) {
      const pool = createPool({ uri, connectionLimit });
      return { pool, db: new MysqlAdapter(pool) };
    },
  },
};

export const kindAt = (url: string) => SQL_DATABASES[url.startsWith('mysql') ? 'mysql' : 'postgresql'];
