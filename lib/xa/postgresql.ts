import type { Ask, Dialect, Fate, LogDialect, Meaning } from './dialect';
import { textOf } from './ids';

const MEANINGS: Partial<Record<string, Meaning>> = {
  '23505': 'duplicate',
  '40P01': 'deadlock',
  '42501': 'not allowed',
  '42703': 'no such column',
  '42704': 'no such branch',
  '42P01': 'no such table',
  '3F000': 'no such table',
};

/** These codes have other causes too, such as a trigger that PREPARE runs. The routine's name is not translated. */
const MEANINGS_BY_ROUTINE: Partial<Record<string, Meaning>> = {
  '53200 MarkAsPreparing': 'no room to prepare',
  '55000 MarkAsPreparing': 'prepare is off',
  '55000 LockGXact': 'branch is busy',
};

const FATES: Partial<Record<string, Fate>> = {
  committed: 'commit',
  aborted: 'rollback',
  'in progress': 'open',
};

/** A decision that a crash could take back would leave the other branches committed alone. */
const COMMIT_DURABLY =
  "CASE current_setting('synchronous_commit') WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END";

const LOG: LogDialect = {
  quote: (identifier) => `"${identifier}"`,

  create: (table) => `CREATE TABLE IF NOT EXISTS ${table} (
  id varchar(64) COLLATE "C" PRIMARY KEY,
  format smallint NOT NULL,
  branches text NOT NULL,
  writer varchar(32),
  decided_at timestamptz NOT NULL DEFAULT clock_timestamp()
)`,

  async defectOf(ask, table) {
    const [[persistence] = []] = await ask(
      `SELECT relpersistence::text FROM pg_class WHERE oid = '${table}'::regclass`,
    );
    return persistence === 'p' ? undefined : `is emptied by a crash. Run ALTER TABLE ${table} SET LOGGED.`;
  },

  async insert(connection, table, values) {
    const [[mark] = []] = await connection.ask(
      `INSERT INTO ${table} (id, format, branches) VALUES (${values}) RETURNING txid_current()::text, ${COMMIT_DURABLY}`,
    );
    return String(mark);
  },

  latest: '',

  evictWriter: (ask, _table, transaction) =>
    ask(
      'SELECT pg_terminate_backend(pid)::text FROM pg_stat_activity WHERE datname = current_database() AND ' +
        `state = 'idle in transaction' AND query LIKE 'INSERT INTO %' AND strpos(query, '${transaction}') > 0`,
    ),

  remove: (ask, table, condition) => ask(`DELETE FROM ${table} WHERE ${condition}`),
};

export const POSTGRESQL: Dialect = {
  log: LOG,
  privileges: 'Connect as the role that prepared the branch, or grant that role to this one.',

  meaningOf(error) {
    const { code, routine } = Object(error) as { code?: string; routine?: string };
    return MEANINGS[code ?? ''] ?? MEANINGS_BY_ROUTINE[`${code ?? ''} ${routine ?? ''}`];
  },

  markOf: (connection) => connection.ask('SELECT txid_current()::text').then(([row]) => String(row?.[0])),

  databaseOf: () => '-',

  prepare: (id) => `PREPARE TRANSACTION '${textOf(id)}'`,

  async finish(ask, id, decision) {
    const command = `${decision.toUpperCase()} PREPARED '${textOf(id)}'`;
    try {
      await ask(command);
    } catch (error) {
      if (this.meaningOf(error) !== 'not allowed') throw error;
      await askAsOwner(ask, textOf(id), command);
    }
  },

  async list(ask) {
    const rows = await ask('SELECT gid FROM pg_prepared_xacts WHERE database = current_database()');
    return rows.map(([gid = '']) => gid);
  },

  async fates(ask, marks) {
    const rows = await ask(
      `SELECT txid_status(mark) FROM unnest('{${marks.join()}}'::bigint[]) WITH ORDINALITY AS given (mark, place) ORDER BY place`,
    );
    return rows.map(([status = '']) => FATES[status]);
  },

  async inspect(ask, { isLog }) {
    const [[slots, fsync, isReplica] = []] = await ask(
      "SELECT current_setting('max_prepared_transactions') AS slots, current_setting('fsync') AS fsync, " +
        'pg_is_in_recovery()::text AS replica',
    );
    const obstacles = [
      isReplica === 'true' && 'is a replica. Point its pool at the primary.',
      !isLog && slots === '0' && PREPARE_IS_OFF,
    ];
    return {
      obstacle: obstacles.find((obstacle) => obstacle !== false),
      warnings: fsync === 'on' ? [] : ['has fsync off, so a power cut can undo part of a transaction.'],
    };
  },
};

export const PREPARE_IS_OFF: string =
  'has max_prepared_transactions = 0. Set it to max_connections or more and restart the server, or make ' +
  'this resource the log, which is never prepared.';

/** A branch belongs to the role that was set when it was prepared, which `SET LOCAL ROLE` has since given up. */
async function askAsOwner(ask: Ask, gid: string, command: string): Promise<void> {
  const [[asOwner, asBefore] = []] = await ask(
    "SELECT format('SET ROLE %L', owner) AS owner, format('SET ROLE %L', current_setting('role')) AS before " +
      `FROM pg_prepared_xacts WHERE gid = '${gid}'`,
  );
  if (asOwner) await ask(asOwner);
  try {
    await ask(command);
  } finally {
    if (asBefore) await ask(asBefore);
  }
}
