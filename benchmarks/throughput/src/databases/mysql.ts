import { type Connection as Client, createConnection, type RowDataPacket } from 'mysql2/promise';
import type { Connection, SqlDatabase } from './database.js';
import { createSqlLedger, SQL_ACCOUNTS } from './sql-ledger.js';
import { throwaway } from './throwaway.js';

const { mysqlIsMissing, startMysql } = throwaway('mysql');

interface MysqlConnection extends Connection {
  readonly client: Client;
}

const SETTINGS = ['innodb-flush-log-at-trx-commit=0'];

export const mysql: SqlDatabase<MysqlConnection> = {
  title: 'MariaDB',
  isMissing: mysqlIsMissing && 'MariaDB is not installed',
  settings: SETTINGS,
  accounts: SQL_ACCOUNTS,
  workloads: ['transfer', 'withdrawal', 'tpcb', 'inserts', 'savepoint', 'empty'],
  start: (...overrides) => startMysql(...SETTINGS, ...overrides),

  async connect(url) {
    const client = await createConnection(url);
    return { client, ping: () => client.query('select 1'), close: () => client.end() };
  },

  async createLedger({ client }) {
    const rowsFrom = async (sql: string) => (await client.query<RowDataPacket[]>(sql))[0];
    return { ...(await createSqlLedger(rowsFrom)), clearHistory: () => rowsFrom('truncate history') };
  },
};
