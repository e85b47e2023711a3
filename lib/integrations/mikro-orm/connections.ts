/** Connections from `db.pool` that give values as the ORM's own pool would. */
import type { JoinedDatabase } from '../orm/joined-database';
import type { Data } from './orm-types';
import { override } from './override';

export interface DriverConnection {
  query(...args: unknown[]): unknown;
  release(): void;
}

export type Connect = () => Promise<DriverConnection>;

interface PgPool {
  connect: Connect;
}

interface MysqlPool {
  readonly config: { readonly connectionConfig: Data };
  getConnection(callback: (error: unknown, connection: DriverConnection) => void): void;
}

interface Field {
  readonly type: string;
  /** How MariaDB marks JSON, which it sends as text. */
  readonly extendedFormat?: string;
  string(encoding: string): string | null;
}

type TypeCast = (field: Field, next: () => unknown) => unknown;

/** A pg cursor or query stream. */
interface Submittable {
  readonly submit?: unknown;
  readonly cursor?: Submittable;
  readonly _result?: { _types?: unknown };
}

/**
 * `settings` are what the ORM gives to its driver. `onUnmarkedJson` is called while rows are read, if this version
 * of mysql2 cannot tell MariaDB's JSON from text.
 */
export function connectorFor(
  { family, pool }: JoinedDatabase,
  settings: Data,
  onUnmarkedJson: () => void,
): Connect {
  return family === 'postgresql'
    ? pgConnector(pool as PgPool, settings)
    : mysqlConnector(pool as MysqlPool, settings, onUnmarkedJson);
}

function pgConnector(pool: PgPool, { types }: Data): Connect {
  const withTypes = (given: unknown): unknown => {
    if (typeof given === 'string') return { text: given, types };
    const { submit, cursor, _result: own } = given as Submittable;
    if (!submit) return { types, ...(given as object) };
    const result = cursor?._result ?? own;
    if (result) result._types ??= types;
    return given;
  };
  return async () => {
    const client = await pool.connect();
    override(
      client,
      'query',
      (query) =>
        (given, ...rest) =>
          query(withTypes(given), ...rest),
    );
    return client;
  };
}

function mysqlConnector(pool: MysqlPool, settings: Data, onUnmarkedJson: () => void): Connect {
  const timezone = typeof settings.timezone === 'string' ? settings.timezone : 'local';
  const options = {
    supportBigNumbers: settings.supportBigNumbers ?? false,
    bigNumberStrings: settings.bigNumberStrings ?? false,
    decimalNumbers: settings.decimalNumbers ?? false,
    dateStrings: settings.dateStrings ?? false,
    nestTables: false,
    rowsAsArray: false,
    namedPlaceholders: false,
    timezone,
    typeCast: typeCastFor(settings, onUnmarkedJson),
  };
  // The driver writes a parameter in its pool's time zone, whatever the statement's options say.
  const inTimezone = (value: unknown): unknown => {
    if (Array.isArray(value)) return value.map(inTimezone);
    return value instanceof Date ? formatDate(value, timezone) : value;
  };
  return () =>
    new Promise((resolve) =>
      pool.getConnection((_error, connection) => {
        override(connection, 'query', (query) => (given, values, ...rest) => {
          const statement = typeof given === 'string' ? { sql: given } : (given as object);
          return query({ ...options, ...statement }, inTimezone(values), ...rest);
        });
        resolve(connection);
      }),
    );
}

/** Not every version of the driver takes `jsonStrings` for one statement. This also overrules the pool's `typeCast`. */
function typeCastFor({ typeCast, jsonStrings }: Data, onUnmarkedJson: () => void): TypeCast {
  const read: TypeCast = (field, next) => {
    if (!('extendedFormat' in field)) onUnmarkedJson();
    if (field.extendedFormat !== 'json' && field.type !== 'JSON') return next();
    const text = field.string('utf8');
    return text === null || jsonStrings ? text : (JSON.parse(text) as unknown);
  };
  if (typeof typeCast !== 'function') return read;
  return (field, next) => (typeCast as TypeCast)(field, () => read(field, next));
}

function formatDate(date: Date, timezone: string): string | null {
  if (Number.isNaN(date.getTime())) return null;
  const [, sign, hours = 0, minutes = 0] = /([-+ ])(\d\d):?(\d\d)?/.exec(timezone) ?? [];
  const fixed = (sign === '-' ? -1 : 1) * (Number(hours) * 60 + Number(minutes));
  const offset = timezone === 'local' ? -date.getTimezoneOffset() : fixed;
  return new Date(date.getTime() + offset * 60_000).toISOString().slice(0, -1).replace('T', ' ');
}
