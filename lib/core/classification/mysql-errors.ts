import {
  classification,
  type ErrorClassification,
  type ErrorCode,
  type Fields,
  textOf,
} from './classification';

interface MysqlCode extends ErrorCode {
  /** Finds the names in the English message. Each is anchored, so that a user's value cannot pass for a name. */
  readonly names?: RegExp;
  /** For a number that has other meanings too. */
  readonly when?: (message: string, sqlState: unknown) => boolean;
}

/** An identifier in backticks, or in double quotes under ANSI_QUOTES. */
const QUOTED = '(?:`(?:[^`]|``)+`|"(?:[^"]|"")+")';

/** The value comes first and may hold anything, so the key is the last thing in quotes. MySQL 8 puts its table in front. */
const DUPLICATE = /^Duplicate entry .*for key '(?:(?<table>[^'.]+)\.)?(?<constraint>[^']+)'$/s;
const FOREIGN_KEY = new RegExp(
  `^[^(]+\\(${QUOTED}\\.(?<table>${QUOTED}), CONSTRAINT (?<constraint>${QUOTED}) `,
);
const MARIADB_CHECK = new RegExp(
  `^CONSTRAINT (?<constraint>${QUOTED}) failed for ${QUOTED}\\.(?<table>${QUOTED})$`,
);
const MYSQL_CHECK = /^Check constraint '(?<constraint>.+)' is violated\.$/;
const NULL_GIVEN = /^Column '(?<column>.+)' cannot be null$/;
const NULL_LOADED = /^Column set to default value; NULL supplied to NOT NULL column '(?<column>.+)' at row/;
const NO_DEFAULT = /^Field '(?<column>.+)' doesn't have a default value$/;

/** The server cuts a message off at 512 bytes, so one of about that length may end inside a user's value. */
const LONGEST_WHOLE_MESSAGE = 500;

/**
 * By number. MySQL and MariaDB agree below 1900, and differ from 4000. mysql2 takes an error's `code` from MySQL's
 * list on either server, so that is of no use.
 */
export const MYSQL_ERRORS: ReadonlyMap<unknown, MysqlCode> = new Map<number, MysqlCode>([
  [1020, { kind: 'serialization-failure', isTransient: true }], // ER_CHECKREAD
  [1022, { kind: 'unique-violation' }], // ER_DUP_KEY
  [1036, { kind: 'read-only' }], // ER_OPEN_AS_READONLY
  [1048, { kind: 'not-null-violation', names: NULL_GIVEN }], // ER_BAD_NULL_ERROR
  [1053, { kind: 'connection-lost' }], // ER_SERVER_SHUTDOWN
  [1062, { kind: 'unique-violation', names: DUPLICATE }], // ER_DUP_ENTRY
  [1138, { kind: 'not-null-violation' }], // ER_INVALID_USE_OF_NULL
  [1152, { kind: 'connection-lost' }], // ER_ABORTING_CONNECTION
  [1158, { kind: 'connection-lost' }], // ER_NET_READ_ERROR
  [1159, { kind: 'connection-lost' }], // ER_NET_READ_INTERRUPTED
  [1160, { kind: 'connection-lost' }], // ER_NET_ERROR_ON_WRITE
  [1161, { kind: 'connection-lost' }], // ER_NET_WRITE_INTERRUPTED
  [1169, { kind: 'unique-violation' }], // ER_DUP_UNIQUE
  [1184, { kind: 'connection-lost' }], // ER_NEW_ABORTING_CONNECTION
  [1205, { kind: 'lock-timeout' }], // ER_LOCK_WAIT_TIMEOUT
  [1213, { kind: 'deadlock', isTransient: true }], // ER_LOCK_DEADLOCK
  [1216, { kind: 'foreign-key-violation' }], // ER_NO_REFERENCED_ROW
  [1217, { kind: 'foreign-key-violation' }], // ER_ROW_IS_REFERENCED
  [1263, { kind: 'not-null-violation', names: NULL_LOADED }], // ER_WARN_NULL_TO_NOTNULL
  [1290, { kind: 'read-only', when: (message) => /read[-_]only/.test(message) }], // ER_OPTION_PREVENTS_STATEMENT
  [1364, { kind: 'not-null-violation', names: NO_DEFAULT }], // ER_NO_DEFAULT_FOR_FIELD
  [1369, { kind: 'check-violation' }], // ER_VIEW_CHECK_FAILED
  [1423, { kind: 'not-null-violation' }], // ER_NO_DEFAULT_FOR_VIEW_FIELD
  [1451, { kind: 'foreign-key-violation', names: FOREIGN_KEY }], // ER_ROW_IS_REFERENCED_2
  [1452, { kind: 'foreign-key-violation', names: FOREIGN_KEY }], // ER_NO_REFERENCED_ROW_2
  [1569, { kind: 'unique-violation' }], // ER_DUP_ENTRY_AUTOINCREMENT_CASE
  [1586, { kind: 'unique-violation', names: DUPLICATE }], // ER_DUP_ENTRY_WITH_KEY_NAME
  [1613, { kind: 'lock-timeout' }], // ER_XA_RBTIMEOUT
  [1614, { kind: 'deadlock' }], // ER_XA_RBDEADLOCK
  [1761, { kind: 'unique-violation' }], // ER_FOREIGN_DUPLICATE_KEY_WITH_CHILD_INFO
  [1762, { kind: 'unique-violation' }], // ER_FOREIGN_DUPLICATE_KEY_WITHOUT_CHILD_INFO
  [1792, { kind: 'read-only' }], // ER_CANT_EXECUTE_IN_READ_ONLY_TRANSACTION
  [1836, { kind: 'read-only' }], // ER_READ_ONLY_MODE
  [1859, { kind: 'unique-violation', names: DUPLICATE }], // ER_DUP_UNKNOWN_IN_INDEX
  [1874, { kind: 'read-only' }], // ER_INNODB_READ_ONLY
  [1927, { kind: 'connection-lost' }], // ER_CONNECTION_KILLED
  [3058, { kind: 'deadlock' }], // ER_USER_LOCK_DEADLOCK
  [3101, { kind: 'serialization-failure', isTransient: true }], // ER_TRANSACTION_ROLLBACK_DURING_COMMIT
  [3132, { kind: 'deadlock' }], // ER_LOCKING_SERVICE_DEADLOCK
  [3133, { kind: 'lock-timeout' }], // ER_LOCKING_SERVICE_TIMEOUT
  [3169, { kind: 'connection-lost' }], // ER_SESSION_WAS_KILLED
  [3572, { kind: 'lock-timeout' }], // ER_LOCK_NOWAIT
  [3673, { kind: 'not-null-violation', names: NULL_GIVEN }], // ER_BAD_NULL_ERROR_NOT_IGNORED
  [3819, { kind: 'check-violation', names: MYSQL_CHECK }], // ER_CHECK_CONSTRAINT_VIOLATED
  [3989, { kind: 'read-only' }], // ER_SCHEMA_READ_ONLY
  // MariaDB's ER_CONSTRAINT_FAILED. On MySQL it is about the size of a tablespace.
  [4025, { kind: 'check-violation', names: MARIADB_CHECK, when: (_, sqlState) => sqlState === '23000' }],
  // MySQL's ER_CLIENT_INTERACTION_TIMEOUT. On MariaDB it is about a trigger.
  [4031, { kind: 'connection-lost', when: (message) => message.startsWith('The client was disconnected') }],
]);

/** Node's own errors have an `errno` too, but no `sqlState`. */
export function isMysqlError({ errno, sqlState }: Fields): boolean {
  return typeof errno === 'number' && errno > 0 && typeof sqlState === 'string';
}

export function classifyMysql(error: Fields): ErrorClassification | undefined {
  // An ORM may put the statement, with its values, in front of `message`.
  const message = textOf(error.sqlMessage ?? error.message);
  const known = MYSQL_ERRORS.get(error.errno);
  if (!known || known.when?.(message, error.sqlState) === false) return undefined;
  const isWhole = Buffer.byteLength(message) <= LONGEST_WHOLE_MESSAGE;
  const { constraint, table, column } = (isWhole ? known.names?.exec(message)?.groups : undefined) ?? {};
  return classification(known.kind, { constraint: unquote(constraint), table: unquote(table), column });
}

function unquote(name: string | undefined): string | undefined {
  const quote = /^([`"]).+\1$/s.exec(name ?? '')?.[1];
  return quote ? name?.slice(1, -1).replaceAll(quote + quote, quote) : name;
}
