import { POSTGRESQL_SERVER } from '../../adapters/sql/server-identity';
import { SQL_DIALECTS } from '../../adapters/sql/sql-dialects';
import type { LogDialect } from './log-dialect';

/**
 * Turns `synchronous_commit` on if it is off. If a crash undid a decision, the other branches would be committed alone.
 */
const COMMIT_DURABLY =
  "CASE current_setting('synchronous_commit') WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END";

/** The advisory lock by which recovery finds the connection that is deciding a transaction. */
const lockOf = (transaction: string): number => parseInt(transaction.slice(-12), 16);

export const POSTGRESQL_LOG: LogDialect = {
  ...SQL_DIALECTS.postgresql,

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
        `RETURNING txid_current(), ${POSTGRESQL_SERVER}, pg_try_advisory_xact_lock(${lockOf(transaction)}), ${COMMIT_DURABLY}`,
    );
    return { mark: String(mark), server: String(server) };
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
