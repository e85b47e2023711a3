import type { Decision, TwoPhaseParticipant } from '../../core/adapter/two-phase';
import { type Ask, askOn } from '../sql/ask';
import { plain, prepareWith, quoteXid } from '../sql/branch-commands';
import { POSTGRESQL_SERVER } from '../sql/server-identity';
import type { SqlConnection } from '../sql/sql-connection';
import { SQL_DIALECTS } from '../sql/sql-dialects';

const UNDEFINED_OBJECT = '42704';
const BRANCH_IS_BUSY = '55000 LockGXact';

const PREPARE_IS_OFF =
  'has max_prepared_transactions = 0. Set it to max_connections or more and restart the server, or make ' +
  'this resource the log, which is never prepared.';

const PREPARE_ADVICE: Partial<Record<string, string>> = {
  '55000 MarkAsPreparing': PREPARE_IS_OFF,
  '53200 MarkAsPreparing':
    'has as many prepared transactions as max_prepared_transactions allows. Raise it to max_connections or ' +
    'more, and check that recovery is running.',
};

const PRIVILEGE_ADVICE =
  'lacks a privilege that recovery needs. Recover with the account that prepared the branch, or as a superuser.';

const STATUSES: Partial<Record<string, Decision | 'open'>> = {
  committed: 'commit',
  aborted: 'rollback',
  'in progress': 'open',
};

/** Two-phase commit with PREPARE TRANSACTION. A branch's mark is its transaction id. */
export const PG_TWO_PHASE: TwoPhaseParticipant<SqlConnection> = {
  prepare: (connection, xid) => prepareWith(connection, `PREPARE TRANSACTION ${quoteXid(xid, ':')}`),

  async finish(connection, xid, decision) {
    const ask = askOn(connection);
    const command = `${decision === 'commit' ? 'COMMIT' : 'ROLLBACK'} PREPARED ${quoteXid(xid, ':')}`;
    try {
      await ask(command).catch((error: unknown) => {
        if (!isNotAllowed(error)) throw error;
        return askInDefaultRole(ask, command);
      });
      return decision;
    } catch (error) {
      const source = sourceOf(error);
      if (source.startsWith(UNDEFINED_OBJECT) || source === BRANCH_IS_BUSY) return 'not-found';
      throw error;
    }
  },

  async listPrepared(connection) {
    const rows = await askOn(connection)(
      'SELECT gid FROM pg_prepared_xacts WHERE database = current_database()',
    );
    return rows.map(([gid = '']) => {
      const parts = gid.split(':');
      return { gtrid: parts.slice(0, 3).join(':'), bqual: parts.slice(3).join(':') };
    });
  },

  async serverOf(connection) {
    const [[server = '', isReplica] = []] = await askOn(connection)(
      `SELECT ${POSTGRESQL_SERVER}, pg_is_in_recovery()`,
    );
    return { server, isReplica: isReplica === 't' };
  },

  async originOf(connection) {
    const [[mark, server, role] = []] = await connection.ask(
      `SELECT txid_current(), ${POSTGRESQL_SERVER}, current_setting('role')`,
    );
    // Only the role that prepared a branch may finish it, and a role from SET LOCAL ROLE is gone by the second phase.
    if (role !== 'none') await connection.ask('SET CONSTRAINTS ALL IMMEDIATE; SET LOCAL role TO DEFAULT');
    return { mark: String(mark), server: String(server) };
  },

  async statusesOf(connection, marks) {
    const list = marks.map((mark) => plain(mark, 'mark')).join();
    const rows = await askOn(connection)(
      `SELECT txid_status(mark) FROM unnest('{${list}}'::bigint[]) WITH ORDINALITY AS given (mark, place) ORDER BY place`,
    );
    return rows.map(([status = '']) => STATUSES[status]);
  },

  async inspect(connection, { isLog }) {
    const [[slots, fsync] = []] = await askOn(connection)(
      "SELECT current_setting('max_prepared_transactions'), current_setting('fsync')",
    );
    return {
      blocker: !isLog && slots === '0' ? PREPARE_IS_OFF : undefined,
      warnings: fsync === 'on' ? [] : ['has fsync off, so a power cut can undo part of a transaction.'],
    };
  },

  explain(error, during) {
    if (during === 'prepare') return PREPARE_ADVICE[sourceOf(error)];
    return isNotAllowed(error) ? PRIVILEGE_ADVICE : undefined;
  },
};

/**
 * An error's SQLSTATE and routine. The SQLSTATEs above have other causes too, such as a trigger that PREPARE runs. So
 * the routine must match as well, which unlike the message is never translated.
 */
function sourceOf(error: unknown): string {
  const { code = '', routine = '' } = Object(error) as { code?: string; routine?: string };
  return `${code} ${routine}`;
}

function isNotAllowed(error: unknown): boolean {
  return SQL_DIALECTS.postgresql.errorKindOf(error) === 'not allowed';
}

/**
 * Runs `command` in the session's default role, then restores the role that the session had set. If it had set none, as
 * behind a pooler, this changes nothing.
 */
async function askInDefaultRole(ask: Ask, command: string): Promise<void> {
  const [[restore = ''] = []] = await ask("SELECT format('SET ROLE %L', current_setting('role'))");
  await ask('RESET ROLE');
  try {
    await ask(command);
  } finally {
    await ask(restore);
  }
}
