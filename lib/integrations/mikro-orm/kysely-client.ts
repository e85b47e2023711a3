import { noop } from 'rxjs';
import type { Client } from './client';
import type { Connect } from './connections';
import type { Configuration, Connection, Data } from './orm-types';
import { override } from './override';
import { refuse, unsupportedDriver } from './requirements';

type KyselyDriver = Record<string, (...args: unknown[]) => unknown>;

interface Dialect {
  createDriver(): KyselyDriver;
}

interface Executor {
  readonly adapter: object;
  compileQuery(...args: unknown[]): unknown;
}

interface Kysely {
  readonly introspection: object;
  getExecutor(): Executor;
  withoutPlugins(): Kysely;
}

export interface KyselyConnection extends Connection {
  getClient(): Kysely;
  initClient(): Promise<void>;
  createKyselyDialect(overrides: Data): Dialect | Promise<Dialect>;
  mapOptions?(overrides: Data): Data;
  stream(query: unknown, params: unknown, context?: object, ...rest: unknown[]): AsyncIterable<unknown>;
}

type Constructor<T> = new (argument: object) => T;

/** The client of MikroORM 7. Its Kysely cannot be given another pool, so a second one is made. */
export function kyselyClient(connection: KyselyConnection, config: Configuration): Client {
  const given = config.get('driverOptions') as Data | (() => unknown);
  if (typeof given === 'function' || 'createDriver' in given || 'getExecutor' in given) {
    throw refuse(
      'Its driverOptions are a function, a Kysely or a dialect, so its database is not known. Set it up as usual, ' +
        'with a clientUrl and with no db.pool: joinMikroOrm() sends its statements there.',
    );
  }
  const settings = connection.mapOptions?.(given);
  const family =
    settings && ('types' in settings ? 'postgresql' : 'dateStrings' in settings ? 'mysql' : undefined);
  if (!settings || !family) throw unsupportedDriver();

  return {
    family,
    settings,
    connectionHooks: [
      ...['onCreateConnection', 'onReserveConnection'].filter((name) => config.get(name)),
      ...(given.onPoolCreated ? ['driverOptions.onPoolCreated'] : []),
      ...(config.get('sessionContext') === 'connection' ? ["sessionContext: 'connection'"] : []),
    ],
    redirect(connect, usesOwnPool) {
      const dialect =
        family === 'postgresql' ? pgDialect(connection, connect) : mysqlDialect(connection, connect);
      connection.initClient().catch(noop);
      const getOwn = connection.getClient.bind(connection);
      let joined: Kysely | undefined;
      const getJoined = (): Kysely => (joined ??= createKysely(getOwn(), dialect));
      const orJoined = (context: object | undefined): object | undefined =>
        context ?? (usesOwnPool() ? undefined : getJoined());

      override(connection, 'getClient', () => () => (usesOwnPool() ? getOwn() : getJoined()));
      override(
        connection,
        'execute',
        (execute) => (query, params, method, context, log) =>
          execute(query, params, method, orJoined(context), log),
      );
      override(
        connection,
        'stream',
        (stream) =>
          (query, params, context, ...rest) =>
            stream(query, params, orJoined(context), ...rest),
      );
      return () => getJoined().withoutPlugins();
    },
  };
}

/** MikroORM makes the dialect, since only it has the cursor class. The pool that comes with it never connects. */
function pgDialect(connection: KyselyConnection, connect: Connect): Promise<Dialect> {
  let isRedirected = false as boolean;
  const onPoolCreated = (pool: { connect: Connect }): void => {
    pool.connect = connect;
    isRedirected = true;
  };
  const dialect = connection.createKyselyDialect({ onPoolCreated });
  if (!isRedirected)
    throw refuse('This version of MikroORM has no onPoolCreated. Use one in the peer range.');
  return Promise.resolve(dialect);
}

async function mysqlDialect(connection: KyselyConnection, connect: Connect): Promise<Dialect> {
  // These options keep the unused pool from starting a timer.
  const { constructor } = await connection.createKyselyDialect({
    password: '',
    connectionLimit: 1,
    maxIdle: 1,
  });
  const pool = {
    getConnection: (callback: (error: unknown, value?: unknown) => void) =>
      void connect().then((standIn) => callback(null, standIn), callback),
    end: (callback: () => void) => callback(),
  };
  return new (constructor as Constructor<Dialect>)({ pool });
}

/** A Kysely like `own`, whose driver comes from `dialect` when it is first needed. */
function createKysely(own: Kysely, dialect: Promise<Dialect>): Kysely {
  const executor = own.getExecutor();
  let driver: KyselyDriver = {};
  const init = async (): Promise<void> => {
    driver = (await dialect).createDriver();
    await driver.init?.();
  };
  const lateDriver = new Proxy(
    {},
    { get: (_target, name: string) => (name === 'init' ? init : driver[name]?.bind(driver)) },
  );
  return new (own.constructor as Constructor<Kysely>)({
    dialect: {
      createDriver: () => lateDriver,
      createAdapter: () => executor.adapter,
      createQueryCompiler: () => executor,
      createIntrospector: (kysely: object) =>
        new (own.introspection.constructor as Constructor<object>)(kysely),
    },
  });
}
