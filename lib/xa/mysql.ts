import { errnoOf, SQL_DIALECTS } from '../sql/sql-dialects';
import type { Dialect, LogDialect, Meaning } from './dialect';
import { type BranchId, fingerprint, qualifierOf, randomMark } from './ids';
import { HANDOVER, kill, listPrepared, markOf } from './mysql-owners';

const MEANINGS: Partial<Record<number, Meaning>> = {
  1397: 'no such branch',
  1402: 'branch had no writes',
};

/** MySQL 8 answers XA RECOVER with this if the account may not run it. */
const XA_FATAL_ERROR = 1401;

const fingerprints = new Map<string, string>();

const xidOf = (id: BranchId): string => `'${id.transaction}','${qualifierOf(id)}'`;

const LOG: LogDialect = {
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
    const writer = await markOf(connection);
    await connection.ask(
      `INSERT INTO ${table} (id, format, branches, writer) VALUES ('${transaction}', ${rest}, '${writer}')`,
    );
    return undefined;
  },

  // With no binary log, a row shows before its commit is in the redo log. A later commit waits for both.
  harden: (ask, table, transaction) =>
    ask(`UPDATE ${table} SET writer = '${randomMark()}' WHERE id = '${transaction}'`),

  async evictWriter(ask, table, transaction) {
    await ask('SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED');
    const [[thread] = []] = await ask(
      `SELECT IS_USED_LOCK(CONCAT('rxtx:', writer)) FROM ${table} WHERE id = '${transaction}'`,
    );
    await kill(ask, thread);
  },

  // A scan would wait for the rows of transactions that are deciding.
  deleteFrom: (table) => `DELETE decision FROM ${table} AS decision FORCE INDEX (PRIMARY)`,
  latest: ' LOCK IN SHARE MODE',
  durably: '',
  now: 'unix_timestamp()',
};

export const MYSQL: Dialect = {
  ...SQL_DIALECTS.mysql,
  log: LOG,
  handover: HANDOVER,
  privileges:
    'Connect with the account that prepared the branch, or grant CONNECTION ADMIN. On MySQL 8, also grant ' +
    'XA_RECOVER_ADMIN.',

  bracket: {
    start: (id) => `XA START ${xidOf(id)}`,
    end: (id) => `XA END ${xidOf(id)}`,
    commitInOnePhase: (id) => `XA COMMIT ${xidOf(id)} ONE PHASE`,
    rollback: (id) => `XA ROLLBACK ${xidOf(id)}`,
  },

  meaningOf(error) {
    const isRecoverRefused =
      errnoOf(error) === XA_FATAL_ERROR && (error as { sql?: string }).sql === 'XA RECOVER';
    return isRecoverRefused
      ? 'not allowed'
      : (MEANINGS[errnoOf(error)] ?? SQL_DIALECTS.mysql.meaningOf(error));
  },

  markOf,

  /** XA RECOVER lists the whole server's branches, those of a copy of the service in another database too. */
  databaseOf({ database }) {
    if (!fingerprints.has(database)) fingerprints.set(database, fingerprint(database));
    return fingerprints.get(database) as string;
  },

  prepare: (id) => `XA PREPARE ${xidOf(id)}`,

  finish: (ask, id, decision) => ask(`XA ${decision.toUpperCase()} ${xidOf(id)}`),

  list: listPrepared,

  async inspect(ask) {
    const [[version = '', flush, hasBinlog, syncBinlog] = []] = await ask(
      'SELECT version(), @@innodb_flush_log_at_trx_commit, @@log_bin, @@sync_binlog',
    );
    const since = version.includes('MariaDB') ? '10.5.2' : '5.7.7';
    const isOld = version.localeCompare(since, 'en', { numeric: true }) < 0;
    const risk = 'so a power cut can undo part of a transaction. Set it to 1.';
    return {
      obstacle: isOld
        ? `rolls a prepared branch back when its connection closes. Upgrade the server to ${since} or later.`
        : undefined,
      warnings: [
        ...(flush === '0' || flush === '2' ? [`has innodb_flush_log_at_trx_commit = ${flush}, ${risk}`] : []),
        ...(hasBinlog === '1' && syncBinlog !== '1'
          ? [`has sync_binlog = ${syncBinlog ?? ''}, ${risk}`]
          : []),
      ],
    };
  },
};
