import type { TwoPhaseParticipant, Xid } from '../../core/adapter/two-phase';
import { askOn } from '../sql/ask';
import { prepareWith, quoteXid } from '../sql/branch-commands';
import { markConnection } from '../sql/mysql-marks';
import type { SqlConnection } from '../sql/sql-connection';
import { errnoOf, SQL_DIALECTS } from '../sql/sql-dialects';
import { listPrepared, preparedNow, PRIVILEGE_ADVICE, TAKEOVER } from './branch-takeover';
import { inspect, isMariaDb, serverOf } from './server-settings';

const NO_SUCH_BRANCH = 1397;
const ROLLED_BACK = 1402;
const TIMED_OUT = 1613;
const DEADLOCKED = 1614;

/** MySQL 8 also answers XA RECOVER with this, if the account may not run it. */
const XA_FATAL_ERROR = 1401;

const xa = (verb: string, xid: Xid): string => `XA ${verb} ${quoteXid(xid, "','")}`;

/** Two-phase commit with MySQL's XA statements. */
export const MYSQL_TWO_PHASE: TwoPhaseParticipant<SqlConnection> = {
  takeover: TAKEOVER,

  demarcation: {
    start: (connection, xid, definition) => connection.begin(definition, xa('START', xid)),
    async end(connection, xid) {
      await connection.ask(xa('END', xid));
    },
    commit: (connection, xid) => connection.commit(`${xa('COMMIT', xid)} ONE PHASE`),
    rollback: (connection, xid) => connection.rollback(xa('ROLLBACK', xid)),
  },

  prepare: (connection, xid) => prepareWith(connection, xa('PREPARE', xid)),

  async finish(connection, xid, decision, isOwner) {
    const ask = askOn(connection);
    try {
      if (decision === 'commit') await ask(xa('COMMIT', xid));
      // Only the connection's own rollback notices writes that could not be undone.
      else await (isOwner ? connection.rollback(xa('ROLLBACK', xid)) : ask(xa('ROLLBACK', xid)));
      return decision;
    } catch (error) {
      const errno = errnoOf(error);
      if (errno === NO_SUCH_BRANCH) return 'not-found';
      // When a connection closes, MariaDB rolls back its branch if that wrote nothing. MySQL keeps even such a branch.
      if (errno === ROLLED_BACK && !isOwner && (await isMariaDb(ask))) return decision;
      if (errno === ROLLED_BACK || errno === TIMED_OUT || errno === DEADLOCKED) return 'rollback';
      // This error comes both when the branch stays prepared and when the server has given it up.
      if (errno === XA_FATAL_ERROR && !(await preparedNow(ask))(xid)) return 'rollback';
      throw error;
    }
  },

  listPrepared: (connection) => listPrepared(askOn(connection)),
  serverOf,
  originOf: markConnection,
  /** XA RECOVER lists the whole server's branches, those of a copy of the service in another database too. */
  databaseOf: ({ database }) => database,
  normalize: async (connection) => (await SQL_DIALECTS.mysql.normalize?.(askOn(connection))) === true,
  inspect,

  explain(error, during) {
    const isRefused =
      SQL_DIALECTS.mysql.errorKindOf(error) === 'not allowed' ||
      (errnoOf(error) === XA_FATAL_ERROR && (error as { sql?: string }).sql === 'XA RECOVER');
    return during === 'recovery' && isRefused
      ? `lacks a privilege that recovery needs. ${PRIVILEGE_ADVICE}`
      : undefined;
  },
};
