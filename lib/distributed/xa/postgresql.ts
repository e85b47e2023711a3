import { SQL_DIALECTS } from '../../adapters/sql/sql-dialects';
import type { Ask } from '../../adapters/sql/ask';
import type { Dialect, TransactionStatus, LogDialect, ErrorKind } from './dialect';
import { fingerprint, textOf } from './ids';

const UNDEFINED_OBJECT = '42704';

/**
 * These SQLSTATEs have other causes too, such as a trigger that PREPARE runs. So the error's `routine` must match as
 * well, which unlike its message is never translated.
 */
const ERROR_KINDS_BY_ROUTINE: Partial<Record<string, ErrorKind>> = {
  '53200 MarkAsPreparing': 'no room to prepare',
  '55000 MarkAsPreparing': 'prepare is off',
  '55000 LockGXact': 'branch is busy',
};

const STATUSES: Partial<Record<string, TransactionStatus>> = {
  committed: 'commit',
  aborted: 'rollback',
  'in progress': 'open',
};

/**
 * Turns `synchronous_commit` on if it is off. If a crash undid a decision, the other branches would be committed alone.
 */
const COMMIT_DURABLY =
  "CASE current_setting('synchronous_commit') WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END";

/**
 * The cluster, its timeline and the database. A promoted standby starts a new timeline, which only the recovery
 * point shows until its first checkpoint is over.
 */
const SERVER =
  "concat_ws(':', (pg_control_system()).system_identifier, greatest((pg_control_recovery()).min_recovery_end_timeline, " +
  '(pg_control_checkpoint()).timeline_id), current_database())';

/** The advisory lock by which recovery finds the connection that is deciding a transaction. */
const lockOf = (transaction: string): number => parseInt(transaction.slice(-12), 16);

const LOG: LogDialect = {
  async locate(where, name) {
    const [[schema, hasTable] = []] = await where.ask(
      `SELECT nspname, EXISTS (SELECT FROM pg_class WHERE relnamespace = space.oid AND relname = '${name}') AS has_table
         FROM pg_settings, regexp_matches(reset_val, '"(?:[^"]|"")+"|[^",[:space:]]+', 'g') WITH ORDINALITY AS path (entry, place),
              pg_namespace AS space
        WHERE name = 'search_path' AND nspname = CASE WHEN entry[1] IN ('"$user"', '$user') THEN session_user::text
              WHEN left(entry[1], 1) = '"' THEN (parse_ident(entry[1]))[1] ELSE lower(entry[1]) END
        ORDER BY has_table DESC, place LIMIT 1`,
    );
    return { schema: schema as string | undefined, isFinal: hasTable === 't' };
  },

  create: (table) => `CREATE TABLE IF NOT EXISTS ${table} (
  id varchar(64) COLLATE "C" PRIMARY KEY,
  format smallint NOT NULL,
  branches text NOT NULL,
  writer varchar(32),
  kept_at bigint,
  decided_at timestamptz NOT NULL DEFAULT clock_timestamp()
)`,

  async insert(connection, table, transaction, rest) {
    const [[mark, server] = []] = await connection.ask(
      `INSERT INTO ${table} (id, format, branches) VALUES ('${transaction}', ${rest}) ` +
        `RETURNING txid_current(), ${SERVER}, pg_try_advisory_xact_lock(${lockOf(transaction)}), ${COMMIT_DURABLY}`,
    );
    return { mark: String(mark), server: fingerprint(String(server)) };
  },

  // A backend that is working, or waiting for a replica to confirm its commit, is left alone.
  disconnectWriter: ({ ask }, _table, transaction) =>
    ask(
      `SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
        WHERE locktype = 'advisory' AND objsubid = 1 AND classid::bigint << 32 | objid::bigint = ${lockOf(transaction)}
          AND datname = current_database() AND wait_event_type IN ('Client', 'Lock')`,
    ),

  durableClause: ` RETURNING ${COMMIT_DURABLY}`,
  now: 'floor(extract(epoch FROM clock_timestamp()))',
};

export const POSTGRESQL: Dialect = {
  ...SQL_DIALECTS.postgresql,
  log: LOG,
  privilegeAdvice: 'Recover with the account that prepared the branch, or as a superuser.',

  errorKindOf(error) {
    const { code, routine } = Object(error) as { code?: string; routine?: string };
    if (code === UNDEFINED_OBJECT) return 'no such branch';
    return (
      SQL_DIALECTS.postgresql.errorKindOf(error) ?? ERROR_KINDS_BY_ROUTINE[`${code ?? ''} ${routine ?? ''}`]
    );
  },

  async serverOf(ask) {
    const [[server = '', isReplica] = []] = await ask(`SELECT ${SERVER}, pg_is_in_recovery()`);
    return { server: fingerprint(server), isReplica: isReplica === 't' };
  },

  async originOf(connection) {
    const [[mark, server, role] = []] = await connection.ask(
      `SELECT txid_current(), ${SERVER}, current_setting('role')`,
    );
    // Only the role that prepared a branch may finish it, and a role from SET LOCAL ROLE is gone by the second phase.
    if (role !== 'none') await connection.ask('SET CONSTRAINTS ALL IMMEDIATE; SET LOCAL role TO DEFAULT');
    return { mark: String(mark), server: fingerprint(String(server)) };
  },

  databaseOf: () => '-',

  prepare: (id) => `PREPARE TRANSACTION '${textOf(id)}'`,

  async finish(ask, id, decision) {
    const command = `${decision.toUpperCase()} PREPARED '${textOf(id)}'`;
    try {
      await ask(command);
    } catch (error) {
      if (this.errorKindOf(error) !== 'not allowed') throw error;
      await askInDefaultRole(ask, command);
    }
    return decision;
  },

  async list(ask) {
    const rows = await ask('SELECT gid FROM pg_prepared_xacts WHERE database = current_database()');
    return rows.map(([gid = '']) => gid);
  },

  async statusesOf(ask, marks) {
    const rows = await ask(
      `SELECT txid_status(mark) FROM unnest('{${marks.join()}}'::bigint[]) WITH ORDINALITY AS given (mark, place) ORDER BY place`,
    );
    return rows.map(([status = '']) => STATUSES[status]);
  },

  async inspect(ask, { isLog }) {
    const [[slots, fsync] = []] = await ask(
      "SELECT current_setting('max_prepared_transactions'), current_setting('fsync')",
    );
    return {
      blocker: !isLog && slots === '0' ? PREPARE_IS_OFF : undefined,
      warnings: fsync === 'on' ? [] : ['has fsync off, so a power cut can undo part of a transaction.'],
    };
  },
};

export const PREPARE_IS_OFF: string =
  'has max_prepared_transactions = 0. Set it to max_connections or more and restart the server, or make ' +
  'this resource the log, which is never prepared.';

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
