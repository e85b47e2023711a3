import { intentOf } from '../../adapters/sql/intent';
import { IllegalTransactionStateError } from '../../core/errors';
import { cannotJoin } from '../orm/find-database';
import type { JoinedDatabase } from '../orm/joined-database';
import {
  type Dialect,
  type Driver,
  type Lease,
  type Method,
  noteVersion,
  type Queryable,
  type Statement,
} from './driver';
import { CALLER, type Instance, type Settings } from './internals';
import { countChangedRows, markUnchanged } from './mysql-counts';
import { asIfIn, driverZoneOf, sessionZoneOf } from './mysql-time';
import { PoolSession, type Reading } from './pool-session';
import { sendWithSettings, type SettingsChange } from './session-settings';

interface Pool extends Queryable {
  readonly config: { readonly connectionConfig: Settings & { readonly clientFlags: number } };
  escape(value: string): string;
  getConnection(callback: (error: null, lease: Lease) => void): void;
}

/** The adapter's connection. */
interface Connection {
  query(method: Method, options: object): Promise<[result: unknown]>;
}

interface Session extends Reading {
  /** The session's time zone, unless it is the one that Sequelize wants. */
  readonly otherZone: string | undefined;
}

/** The options of Sequelize's connections that mysql2 also takes with a statement. */
const STATEMENT_OPTIONS: Settings = {
  supportBigNumbers: true,
  bigNumberStrings: false,
  dateStrings: false,
  decimalNumbers: false,
  jsonStrings: false,
  namedPlaceholders: false,
  nestTables: false,
  rowsAsArray: false,
};

const FOUND_ROWS = 2;
const MULTI_STATEMENTS = 0x10000;

const READ_SESSION = 'SELECT VERSION(), @@session.time_zone, @@global.time_zone, @@global.system_time_zone';
const UTC = /^(?:(?:etc\/)?utc|[+-]00:00)$/i;
const SETS = /^\s*set\s+(?!statement\b)/i;

/** `dialect: 'mysql'`. */
export const MYSQL: Dialect = {
  family: 'mysql',
  addressOf({ config }) {
    const given = { ...config, user: config.username, ...config.dialectOptions };
    const { socketPath } = given as { socketPath?: string };
    const host = socketPath ?? (given.host || 'localhost');
    return { host, port: Number(given.port), database: given.database || undefined, user: given.user };
  },
  driverFor: (sequelize, database) => new MysqlDriver(sequelize, database),
};

/** The first option that Sequelize has, and that a statement on the pool would not get. */
function unhonouredOption(given: Settings, wanted: Settings, { config }: Pool): string | undefined {
  const found = config.connectionConfig;
  if (given.ssl && !found.ssl) return 'ssl';
  if (given.multipleStatements && !(found.clientFlags & MULTI_STATEMENTS)) return 'multipleStatements';
  if (given.queryFormat !== found.queryFormat) return 'queryFormat';
  if (wantsFoundRows(given) && !(found.clientFlags & FOUND_ROWS)) return 'flags';
  // In a mysql2 without this method, a statement cannot turn these off, and cannot turn the last two on.
  if ('queryOptions' in found.constructor) return undefined;
  const isOnlyOnPool = (name: string): boolean =>
    Boolean(found[name]) && String(found[name]) !== String(wanted[name]);
  return (
    ['supportBigNumbers', 'bigNumberStrings', 'dateStrings', 'namedPlaceholders'].find(isOnlyOnPool) ??
    ['decimalNumbers', 'jsonStrings'].find((name) => Boolean(found[name]) !== Boolean(wanted[name]))
  );
}

/** Flags in `dialectOptions` replace Sequelize's own `-FOUND_ROWS`. */
function wantsFoundRows(given: Settings): boolean {
  return 'flags' in given && !/-FOUND_ROWS/i.test(String(given.flags));
}

class MysqlDriver implements Driver {
  readonly #sequelize: Instance;
  readonly #database: JoinedDatabase;
  readonly #pool: Pool;
  readonly #options: Settings & { readonly timezone: string };
  readonly #correctsCounts: boolean;
  readonly #wantedZone: () => string;
  readonly #session: PoolSession<Session>;

  constructor(sequelize: Instance, database: JoinedDatabase) {
    const { config, options, connectionManager } = sequelize;
    const given = config.dialectOptions ?? {};
    const defaults = {
      ...STATEMENT_OPTIONS,
      typeCast: connectionManager.constructor._typecast?.bind(connectionManager),
      infileStreamFactory: undefined,
    };
    const entries = Object.entries(defaults).map(([name, value]) => [name, given[name] ?? value] as const);
    this.#sequelize = sequelize;
    this.#database = database;
    this.#pool = database.pool as Pool;
    this.#options = {
      ...Object.fromEntries(entries.filter(([, value]) => value !== undefined)),
      timezone: driverZoneOf(given.timezone ?? options.timezone),
    };
    // mysql2 takes the pool's function unless the statement has one.
    if (this.#options.typeCast === true)
      this.#options = { ...this.#options, typeCast: (_field: unknown, next: () => unknown) => next() };
    this.#correctsCounts =
      !wantsFoundRows(given) && (this.#pool.config.connectionConfig.clientFlags & FOUND_ROWS) !== 0;
    this.#session = new PoolSession(database, (pool) => this.#readSession(pool));
    this.#wantedZone = sessionZoneOf(options.timezone);

    const name = unhonouredOption(given, this.#options, this.#pool);
    if (!name) return;
    throw cannotJoin(
      CALLER,
      `Its statements will run on the adapter's pool, whose option ${name} is not the same as Sequelize's. Give ` +
        "that pool and Sequelize's dialectOptions the same value.",
    );
  }

  send(statement: Statement): Promise<unknown> {
    const { known } = this.#session;
    if (known) return this.#sendIn(known, statement);
    return this.#session.read().then((session) => this.#sendIn(session, statement));
  }

  #sendIn({ otherZone }: Session, statement: Statement): Promise<unknown> {
    if (!otherZone || SETS.test(statement.sql)) return this.#sendWith(undefined, statement);
    if (intentOf(statement.sql, this.#database.profile.grammar).traits.has('row-count'))
      return Promise.reject(rowCountIsLost());
    const [found, wanted] = [this.#pool.escape(otherZone), this.#pool.escape(this.#wantedZone())];
    // A zone that the transaction has set itself stays.
    const swap = (from: string, to: string): string =>
      `SET time_zone = IF(@@session.time_zone = ${from}, ${to}, @@session.time_zone)`;
    return this.#sendWith(
      { apply: swap(found, wanted), restore: swap(wanted, found), isLocal: false },
      statement,
    );
  }

  #sendWith(change: SettingsChange | undefined, statement: Statement): Promise<unknown> {
    const options = this.#optionsFor(statement);
    const send = (connection: Connection): Promise<[unknown]> => connection.query(statement.method, options);
    return sendWithSettings(this.#database, statement, change, send).then(([result]) =>
      this.#corrected(statement, result),
    );
  }

  sendOn(target: Queryable, statement: Statement): Promise<unknown> {
    return new Promise((resolve, reject) => {
      target[statement.method](this.#optionsFor(statement), (error: Error | null, result: unknown) =>
        error ? reject(error) : resolve(this.#corrected(statement, result)),
      );
    });
  }

  async lease(): Promise<Lease> {
    const { otherZone } = this.#session.known ?? (await this.#session.read());
    const lease = await new Promise<Lease>((resolve) =>
      this.#pool.getConnection((_, given) => resolve(given)),
    );
    if (!otherZone || this.#database.currentScope) return lease;
    try {
      const sql = `SET time_zone = ${this.#pool.escape(this.#wantedZone())}`;
      await this.sendOn(lease, { method: 'query', sql, values: undefined });
      return lease;
    } catch (error) {
      lease.destroy?.();
      throw error;
    }
  }

  #optionsFor({ sql, values }: Statement): object {
    const poolZone = this.#pool.config.connectionConfig.timezone as string;
    return {
      ...this.#options,
      sql: this.#correctsCounts ? markUnchanged(sql) : sql,
      values: values?.map((value) =>
        value instanceof Date ? asIfIn(this.#options.timezone, poolZone, value) : value,
      ),
    };
  }

  #corrected({ sql }: Statement, result: unknown): unknown {
    if (this.#correctsCounts) countChangedRows(sql, result);
    return result;
  }

  async #readSession(pool: Queryable): Promise<Session> {
    const { config, options } = this.#sequelize;
    const query = { sql: READ_SESSION, rowsAsArray: true, nestTables: false, typeCast: asText };
    type Row = [version: string, zone: string, globalZone: string, systemZone: string];
    const [[version, zone, globalZone, systemZone]] = await new Promise<[Row]>((resolve, reject) => {
      pool.query(query, (error: Error | null, rows: [Row]) => (error ? reject(error) : resolve(rows)));
    });
    noteVersion(this.#sequelize, version);
    const isUtc = UTC.test(zone === 'SYSTEM' ? systemZone : zone);
    const isWanted =
      config.keepDefaultTimezone || zone === options.timezone || (isUtc && UTC.test(options.timezone));
    return { otherZone: isWanted ? undefined : zone, wasSet: zone !== globalZone };
  }
}

function rowCountIsLost(): Error {
  return new IllegalTransactionStateError(
    "ROW_COUNT() would tell of the command that sets Sequelize's time zone, so the statement was not sent. Take " +
      "the count from the result of the write, or give the pool's connections Sequelize's time zone.",
  );
}

function asText(field: { string(): string | null }): string | null {
  return field.string();
}
