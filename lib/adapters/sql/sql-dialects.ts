/** What the library's own tables need to know of each kind of server. */
import { type Check, satisfying } from '../../core/options/checks';
import type { SqlFamily } from './sql-connection';
import type { Ask } from './ask';

/** What a server's error says about a statement on one of the library's tables. */
export type TableErrorKind =
  'no such table' | 'no such column' | 'not allowed' | 'duplicate' | 'deadlock' | 'waited too long';

export interface SqlDialect {
  quote(identifier: string): string;
  /** An SQL expression for `text` that means the same whatever the session's settings are. */
  literal(text: string): string;
  /** Starts a DELETE that finds its rows by the primary key, and so waits for no transaction that is inserting others. */
  deleteByKey(table: string): string;
  errorKindOf(error: unknown): TableErrorKind | undefined;
  /** Says why the table could lose a row in a crash, or keep one after a rollback. `table` is quoted already. */
  defectOf(ask: Ask, table: string): Promise<string | undefined>;
  /**
   * Undoes session settings that leave writes uncommitted or allow dirty reads. Resolves with whether there were any.
   */
  normalize?(ask: Ask): Promise<boolean>;
}

const SQL_STATES: Partial<Record<string, TableErrorKind>> = {
  '23505': 'duplicate',
  '40P01': 'deadlock',
  '42501': 'not allowed',
  '42703': 'no such column',
  '42P01': 'no such table',
  '55P03': 'waited too long',
  '57014': 'waited too long',
  '3F000': 'no such table',
};

const ERRNOS: Partial<Record<number, TableErrorKind>> = {
  1044: 'not allowed',
  1046: 'no such table',
  1049: 'no such table',
  1054: 'no such column',
  1062: 'duplicate',
  1142: 'not allowed',
  1143: 'not allowed',
  1146: 'no such table',
  1205: 'waited too long',
  1213: 'deadlock',
  1227: 'not allowed',
  1969: 'waited too long',
};

export const errnoOf = (error: unknown): number => (Object(error) as { errno?: number }).errno ?? 0;

export const hexOf = (text: string): string => Buffer.from(text).toString('hex');

const POSTGRESQL: SqlDialect = {
  quote: (identifier) => `"${identifier.replaceAll('"', '""')}"`,
  literal: (text) => `convert_from(decode('${hexOf(text)}', 'hex'), 'UTF8')`,
  deleteByKey: (table) => `DELETE FROM ${table}`,
  errorKindOf: (error) => SQL_STATES[(Object(error) as { code?: string }).code ?? ''],

  async defectOf(ask, table) {
    const [[persistence] = []] = await ask(
      `SELECT relpersistence FROM pg_class WHERE oid = ${this.literal(table)}::regclass`,
    );
    return persistence === 'p' ? undefined : `is emptied by a crash. Run ALTER TABLE ${table} SET LOGGED.`;
  },
};

const MYSQL: SqlDialect = {
  quote: (identifier) => `\`${identifier.replaceAll('`', '``')}\``,
  literal: (text) => `_utf8mb4 X'${hexOf(text)}'`,
  // A scan would wait for uncommitted rows, and only this form of DELETE can name an index. It has no alias, which would
  // need a default database. MariaDB's sql_safe_updates does not see that it uses the key, and would refuse it. So a
  // comment that MySQL skips turns that setting off for the one statement.
  deleteByKey: (table) =>
    `/*M! SET STATEMENT sql_safe_updates = 0 FOR */ DELETE ${table} FROM ${table} FORCE INDEX (PRIMARY)`,
  errorKindOf: (error) => ERRNOS[errnoOf(error)],

  async defectOf(ask, table) {
    const [[, definition = ''] = []] = await ask(`SHOW CREATE TABLE ${table}`);
    return /\bENGINE=(?!InnoDB\b)/.exec(definition) === null
      ? undefined
      : `uses a storage engine that has no transactions. Run ALTER TABLE ${table} ENGINE = InnoDB.`;
  },

  async normalize(ask) {
    const rows = await ask(
      "SHOW SESSION VARIABLES WHERE variable_name IN ('autocommit', 'tx_isolation', 'transaction_isolation')",
    );
    if (!rows.some(([, value]) => value === 'OFF' || value === 'READ-UNCOMMITTED')) return false;
    await ask('SET autocommit = 1');
    await ask('SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ');
    return true;
  },
};

export const SQL_DIALECTS: Record<SqlFamily, SqlDialect> = { postgresql: POSTGRESQL, mysql: MYSQL };

/** The limit of 56 leaves room for a suffix within PostgreSQL's 63 characters. */
export const aTableName: Check<string> = satisfying(
  "a name of up to 56 characters, such as 'events' or 'app.events'",
  (value) => typeof value === 'string' && /^(?:[a-z_]\w{0,62}\.)?[a-z_]\w{0,55}$/i.test(value),
);

/** Quotes what `aTableName` has accepted. */
export function quoteTable(dialect: Pick<SqlDialect, 'quote'>, name: string): string {
  return name
    .split('.')
    .map((part) => dialect.quote(part))
    .join('.');
}
