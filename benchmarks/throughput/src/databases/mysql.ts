import { createConnection } from 'mysql2/promise';
import { createSqlLedger, SQL_ACCOUNTS } from './sql-ledger.mjs';
import { throwaway } from './throwaway.mjs';

const { mysqlIsMissing, startMysql } = throwaway('mysql');

const SETTINGS = ['innodb-flush-log-at-trx-commit=0'];

export const mysql = {
  title: 'MySQL',
  isMissing: mysqlIsMissing && 'MariaDB is not installed',
  settings: SETTINGS,
  accounts: SQL_ACCOUNTS,
  workloads: ['transfer', 'tpcb', 'inserts', 'savepoint', 'empty'],
  start: (...overrides) => startMysql(...SETTINGS, ...overrides),

  async connect(url) {
    const client = await createConnection(url);
    return { client, ping: () => client.query('select 1'), close: () => client.end() };
  },

  async createLedger({ client }) {
    const rowsFrom = async (sql) => (await client.query(sql))[0];
    return { ...(await createSqlLedger(rowsFrom)), clearHistory: () => rowsFrom('truncate history') };
  },
};
