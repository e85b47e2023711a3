import { killConnection, markConnection } from '../../adapters/sql/mysql-marks';
import { SQL_DIALECTS } from '../../adapters/sql/sql-dialects';
import { randomMark } from './ids';
import type { LogDialect } from './log-dialect';

export const MYSQL_LOG: LogDialect = {
  ...SQL_DIALECTS.mysql,

  locate: ({ database }) => Promise.resolve({ schema: database, isFinal: true }),

  create: (table) => `CREATE TABLE IF NOT EXISTS ${table} (
  id varchar(64) NOT NULL PRIMARY KEY,
  format smallint NOT NULL,
  branches text NOT NULL,
  writer varchar(32),
  kept_at bigint,
  decided_at timestamp(3) NOT NULL DEFAULT CURRENT_TIMESTAMP(3)
) ENGINE = InnoDB DEFAULT CHARSET = ascii COLLATE = ascii_bin`,

  async insert(connection, table, transaction, rest) {
    const origin = await markConnection(connection);
    await connection.ask(
      `INSERT INTO ${table} (id, format, branches, writer) VALUES ('${transaction}', ${rest}, '${origin.mark}')`,
    );
    return origin;
  },

  // With no binary log, a row shows before its commit is in the redo log. A later commit waits for both.
  waitUntilDurable: (ask, table, transaction) =>
    ask(`UPDATE ${table} SET writer = '${randomMark()}' WHERE id = '${transaction}'`),

  async disconnectWriter(connection, table, transaction) {
    const { ask } = connection;
    // If the SELECT does not run, the level waits for the connection's next transaction.
    connection.discard();
    await ask('SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED');
    const [[thread] = []] = await ask(
      `SELECT IS_USED_LOCK(CONCAT('rxtx:', writer)) FROM ${table} WHERE id = '${transaction}' LIMIT 1`,
    );
    await killConnection(ask, thread);
  },

  durableClause: '',
  now: 'unix_timestamp()',
};
