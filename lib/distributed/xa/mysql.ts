import { errnoOf, SQL_DIALECTS } from '../../adapters/sql/sql-dialects';
import type { Dialect, LogDialect } from './dialect';
import { type BranchId, fingerprint, qualifierOf, randomMark, textOf } from './ids';
import { TAKEOVER, kill, listPrepared, originOf } from './mysql-takeover';
import { inspect, isMariaDb, serverOf } from './mysql-server';

const NO_SUCH_BRANCH = 1397;
const ROLLED_BACK = 1402;
const TIMED_OUT = 1613;
const DEADLOCKED = 1614;

/** MySQL 8 also answers XA RECOVER with this, if the account may not run it. */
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
    const origin = await originOf(connection);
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
    await kill(ask, thread);
  },

  durableClause: '',
  now: 'unix_timestamp()',
};

export const MYSQL: Dialect = {
  ...SQL_DIALECTS.mysql,
  log: LOG,
  takeover: TAKEOVER,
  privilegeAdvice:
    'Connect with the account that prepared the branch, or grant CONNECTION ADMIN. On MySQL 8, also grant ' +
    'XA_RECOVER_ADMIN.',

  xaCommands: {
    start: (id) => `XA START ${xidOf(id)}`,
    end: (id) => `XA END ${xidOf(id)}`,
    commitInOnePhase: (id) => `XA COMMIT ${xidOf(id)} ONE PHASE`,
    rollback: (id) => `XA ROLLBACK ${xidOf(id)}`,
  },

  errorKindOf(error) {
    const isRecoverRefused =
      errnoOf(error) === XA_FATAL_ERROR && (error as { sql?: string }).sql === 'XA RECOVER';
    if (isRecoverRefused) return 'not allowed';
    return errnoOf(error) === NO_SUCH_BRANCH ? 'no such branch' : SQL_DIALECTS.mysql.errorKindOf(error);
  },

  serverOf,
  originOf,

  /** XA RECOVER lists the whole server's branches, those of a copy of the service in another database too. */
  databaseOf({ database }) {
    if (!fingerprints.has(database)) fingerprints.set(database, fingerprint(database));
    return fingerprints.get(database) as string;
  },

  prepare: (id) => `XA PREPARE ${xidOf(id)}`,

  async finish(ask, id, decision, isOwner) {
    try {
      await ask(`XA ${decision.toUpperCase()} ${xidOf(id)}`);
      return decision;
    } catch (error) {
      const errno = errnoOf(error);
      // When a connection closes, MariaDB rolls back its branch if that wrote nothing. MySQL keeps even such a branch.
      if (errno === ROLLED_BACK && !isOwner && (await isMariaDb(ask))) return decision;
      if (errno === ROLLED_BACK || errno === TIMED_OUT || errno === DEADLOCKED) return 'rollback';
      // This error comes both when the branch stays prepared and when the server has given it up.
      if (errno === XA_FATAL_ERROR && !(await listPrepared(ask)).includes(textOf(id))) return 'rollback';
      throw error;
    }
  },

  list: listPrepared,
  inspect,
};
