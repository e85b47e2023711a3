import type { JoinedDatabase } from '../orm/joined-database';
import { cannotJoin } from '../orm/find-database';
import { type Dialect, type Driver, type Lease, noteVersion, type Queryable, type Statement } from './driver';
import { CALLER, type Instance, type Settings } from './internals';
import { PoolSession, type Reading } from './pool-session';
import { sendWithSettings, type SettingsChange } from './session-settings';

interface Pool extends Queryable {
  readonly options: object;
  readonly Client: new (options: object) => { readonly connectionParameters: Settings };
  connect(): Promise<Lease>;
}

/** A setting whose value on the pool's connections is not the one that Sequelize wants. */
interface Difference {
  readonly name: string;
  /** With this, the setting is changed only from that value, and so yields to one that a transaction has set. */
  readonly found?: string;
  readonly wanted: string;
}

interface Session extends Reading {
  readonly differences: readonly Difference[];
}

/** The `dialectOptions` that change what a statement does, and that only a new connection can be given. */
const CONNECTION_OPTIONS = [
  'options',
  'statement_timeout',
  'lock_timeout',
  'query_timeout',
  'idle_in_transaction_session_timeout',
  'binary',
];

const READ_SESSION = `SELECT setting, source FROM pg_catalog.pg_settings
  WHERE name IN ('server_version', 'standard_conforming_strings', 'TimeZone') ORDER BY pg_catalog.lower(name)`;
const AS_TEXT = { rowMode: 'array', types: { getTypeParser: () => String } };

const UTC = /^(?:(?:etc\/)?(?:utc|uct|gmt|universal|zulu)|<[+-]00>[+-]00)$/i;

/** What `prependSearchPath` puts in front of each statement. */
const SEARCH_PATH = /^SET search_path to ((?:"[^"]*"|'[^']*'|[^;"'])+);(?=\s*\S)/;

/** Commands that need none of the settings, and that other statements around them would hinder or undo. */
const STANDS_ALONE = /^\s*(?:set|reset|lock|savepoint|release|rollback)\s[^;]*;?\s*$/i;

/** Reading the session would take the transaction's snapshot, which must come after these. */
const BEFORE_SNAPSHOT = /^\s*(?:set\s+transaction|lock)\s/i;

/** `dialect: 'postgres'`. */
export const POSTGRES: Dialect = {
  family: 'postgresql',
  addressOf({ config }) {
    const user = config.username || process.env.PGUSER || process.env.USER;
    const database = config.database || process.env.PGDATABASE || user;
    return {
      host: config.host || process.env.PGHOST || 'localhost',
      port: Number(config.port),
      database,
      user,
    };
  },
  driverFor(sequelize, database) {
    checkOptions(sequelize, database.pool as Pool);
    return new PostgresDriver(sequelize, database);
  },
};

function checkOptions({ config, connectionManager }: Instance, pool: Pool): void {
  if (!connectionManager.lib?.types)
    throw cannotJoin(
      CALLER,
      "Its dialectModule lacks pg's type parsers. Leave the option out, or give it pg.",
    );
  const wanted = config.dialectOptions ?? {};
  const found = new pool.Client(pool.options).connectionParameters;
  const differs = (name: string): boolean =>
    Boolean(wanted[name]) && String(wanted[name]) !== String(found[name]);
  const name = wanted.ssl && !found.ssl ? 'ssl' : CONNECTION_OPTIONS.find(differs);
  if (!name) return;
  throw cannotJoin(
    CALLER,
    `It has dialectOptions.${name}, but its statements will run on the adapter's pool. Give that pool the same ${name}.`,
  );
}

class PostgresDriver implements Driver {
  readonly #sequelize: Instance;
  readonly #database: JoinedDatabase;
  readonly #pool: Pool;
  readonly #types: object;
  readonly #session: PoolSession<Session>;
  #hasTypes = false;

  constructor(sequelize: Instance, database: JoinedDatabase) {
    const manager = sequelize.connectionManager;
    this.#sequelize = sequelize;
    this.#database = database;
    this.#pool = database.pool as Pool;
    this.#session = new PoolSession(database, (pool) => this.#readSession(pool));
    this.#types = { getTypeParser: (oid: number, format?: string) => manager.getTypeParser(oid, format) };
  }

  send(statement: Statement): Promise<unknown> {
    const { known } = this.#session;
    if (known) return this.#sendIn(known, statement);
    if (BEFORE_SNAPSHOT.test(statement.sql)) return this.sendOn(this.#pool, statement);
    return this.#session.read().then((session) => this.#sendIn(session, statement));
  }

  #sendIn({ differences }: Session, given: Statement): Promise<unknown> {
    const [prefix, path] = SEARCH_PATH.exec(given.sql) ?? [];
    const statement = prefix ? { ...given, sql: given.sql.slice(prefix.length) } : given;
    if (path && path !== 'DEFAULT')
      differences = [...differences, { name: 'search_path', wanted: path.replace(/'([^']*)'/g, '"$1"') }];
    if (differences.length === 0 || STANDS_ALONE.test(statement.sql))
      return this.sendOn(this.#pool, statement);

    const change = changeFor(differences, this.#database.currentScope !== undefined);
    const query = { text: statement.sql, values: statement.values, config: { types: this.#types } };
    return sendWithSettings(this.#database, statement, change, (connection: Queryable) =>
      Promise.resolve(connection.query(query)),
    );
  }

  sendOn(target: Queryable, { sql, values }: Statement): Promise<unknown> {
    return target.query({ text: sql, values, types: this.#types }) as Promise<unknown>;
  }

  async lease(): Promise<Lease> {
    const { differences } = this.#session.known ?? (await this.#session.read());
    const lease = await this.#pool.connect();
    if (differences.length === 0 || this.#database.currentScope) return lease;
    try {
      await lease.query(changeFor(differences, false).apply);
      return lease;
    } catch (error) {
      lease.release(true);
      throw error;
    }
  }

  async #readSession(pool: Queryable): Promise<Session> {
    const { config, options, connectionManager } = this.#sequelize;
    type Row = [setting: string, source: string];
    const { rows } = (await pool.query({ text: READ_SESSION, ...AS_TEXT })) as { rows: [Row, Row, Row] };
    const [[version], [conforming], [zone]] = rows;
    noteVersion(this.#sequelize, version);
    if (!this.#hasTypes)
      await connectionManager._refreshDynamicOIDs({
        query: (text) => pool.query({ text, types: this.#types }),
      });
    this.#hasTypes = true;

    const differences: Difference[] = [];
    const wanted = zoneName(options.timezone);
    const isSameZone = zone.toLowerCase() === wanted.toLowerCase() || (UTC.test(zone) && UTC.test(wanted));
    if (!config.keepDefaultTimezone && !isSameZone)
      differences.push({ name: 'TimeZone', found: zone, wanted });
    if (options.standardConformingStrings !== false && conforming !== 'on')
      differences.push({ name: 'standard_conforming_strings', found: conforming, wanted: 'on' });
    return { differences, wasSet: rows.some(([, source]) => source === 'session') };
  }
}

/** The server's name for a zone. It writes an offset the POSIX way, with the opposite sign. */
function zoneName(timezone: string): string {
  const [, sign = '', hours, minutes = '00'] = /^([+-])?(\d\d?)(?::(\d\d))?$/.exec(timezone) ?? [];
  if (!hours) return timezone;
  const offset = hours.padStart(2, '0') + (minutes === '00' ? '' : `:${minutes}`);
  return sign === '-' ? `<-${offset}>+${offset}` : `<+${offset}>-${offset}`;
}

function changeFor(differences: readonly Difference[], isLocal: boolean): SettingsChange {
  const apply: string[] = [];
  const restore: string[] = [];
  for (const { name, found, wanted } of differences) {
    const current = `pg_catalog.current_setting('${name}')`;
    const set = (setting: string, value: string): string =>
      `pg_catalog.set_config('${setting}', ${value}, ${isLocal})`;
    // The value from before the statement is kept in a setting of its own.
    const kept = `rxtx.previous_${name.toLowerCase()}`;
    const previous = set(kept, current);
    const applies = found === undefined ? `${previous} IS NOT NULL` : `${previous} = ${literal(found)}`;
    apply.push(`CASE WHEN ${applies} THEN ${set(name, literal(wanted))} END`);
    restore.push(set(name, `pg_catalog.current_setting('${kept}')`));
  }
  return { apply: `SELECT ${apply.join(', ')}`, restore: `SELECT ${restore.join(', ')}`, isLocal };
}

/** Means the same whatever `standard_conforming_strings` is. */
function literal(text: string): string {
  return `E'${text.replace(/['\\]/g, '$&$&')}'`;
}
