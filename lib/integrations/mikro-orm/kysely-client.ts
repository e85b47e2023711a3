import { noop } from 'rxjs';
import type { Client } from './client';
import type { Connect } from './connections';
import type { Configuration, Connection, Data } from './orm-types';
import { override } from './override';
import { refuse, unsupportedDriver } from './requirements';

interface KyselyDriver {
  init(): Promise<void>;
}

interface Dialect {
  createDriver(): KyselyDriver;
  createAdapter(): object;
  createQueryCompiler(): object;
  createIntrospector(kysely: object): object;
}

interface Kysely {
  withoutPlugins(): Kysely;
}

export interface KyselyConnection extends Connection {
  getClient(): Kysely;
  createKyselyDialect(overrides: Data): Dialect | Promise<Dialect>;
  getNativeClient?(): Promise<object>;
  mapOptions?(overrides: Data): Data;
  stream(query: unknown, params: unknown, context?: object, ...rest: unknown[]): AsyncIterable<unknown>;
}

type Constructor<T> = new (...args: object[]) => T;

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
      // Only MikroORM has the classes of its Kysely, so a connection object of its own makes them.
      const maker = new (connection.constructor as Constructor<KyselyConnection>)(config, {
        driverOptions: () => dialect,
      });
      const dialect: Dialect =
        family === 'postgresql' ? pgDialect(maker, connect) : late(mysqlDialect(maker, connect));
      const joined = maker.getClient();
      // The first Kysely may be in a user's hands. If its pool cannot be had, it cannot send anything either.
      connection.getNativeClient?.().then((pool) => redirectPool(pool, connect, usesOwnPool), noop);
      const orJoined = (context: object | undefined): object | undefined =>
        context ?? (usesOwnPool() ? undefined : joined);

      override(connection, 'getClient', (getOwn) => () => (usesOwnPool() ? getOwn() : joined));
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
      return () => joined.withoutPlugins();
    },
  };
}

type Acquire = (callback: (error: unknown, connection?: unknown) => void) => void;

function withCallback(connect: Connect): Acquire {
  return (callback) => void connect().then((standIn) => callback(null, standIn), callback);
}

/** Kysely takes a connection of pg's with no callback, and one of mysql2's with one. */
function redirectPool(pool: object, connect: Connect, usesOwnPool: () => boolean): void {
  const [name, redirected] =
    'getConnection' in pool ? ['getConnection', withCallback(connect)] : ['connect', connect];
  override(pool as Record<string, (...args: never[]) => unknown>, name, (own) => (...args) => {
    const isKysely = args.length === redirected.length;
    return (isKysely && !usesOwnPool() ? (redirected as typeof own) : own)(...args);
  });
}

/** The pool that comes with the dialect never connects. */
function pgDialect(connection: KyselyConnection, connect: Connect): Dialect {
  let isRedirected = false as boolean;
  const onPoolCreated = (pool: { connect: Connect }): void => {
    pool.connect = connect;
    isRedirected = true;
  };
  const dialect = connection.createKyselyDialect({ onPoolCreated });
  if (!isRedirected)
    throw refuse('This version of MikroORM has no onPoolCreated. Use one in the peer range.');
  return dialect as Dialect;
}

async function mysqlDialect(connection: KyselyConnection, connect: Connect): Promise<Dialect> {
  // These options keep the unused pool from starting a timer.
  const { constructor } = await connection.createKyselyDialect({
    password: '',
    connectionLimit: 1,
    maxIdle: 1,
  });
  const pool = {
    getConnection: withCallback(connect),
    end: (callback: () => void) => callback(),
  };
  return new (constructor as Constructor<Dialect>)({ pool });
}

/** A dialect that can be used at once, although MikroORM gives it a few ticks later. Statements wait for it. */
function late(coming: Promise<Dialect>): Dialect {
  let dialect: Dialect | undefined;
  const arrival = coming.then((arrived) => (dialect = arrived));
  // The first statement reports a failure.
  arrival.catch(noop);
  const arrived = (): Dialect => {
    if (dialect) return dialect;
    throw new TypeError(
      "MikroORM's Kysely is not ready in the tick of joinMikroOrm(). Await orm.connect() first.",
    );
  };
  const forward = <Part extends object>(
    create: (dialect: Dialect) => Part,
    early: Partial<Part> = {},
  ): Part => {
    let part: Part | undefined;
    const get = (_target: object, key: string): unknown => {
      if (!dialect && key in early) return Reflect.get(early, key);
      const member: unknown = Reflect.get((part ??= create(arrived())), key);
      return typeof member === 'function' ? member.bind(part) : member;
    };
    return new Proxy({}, { get }) as Part;
  };
  const driver: KyselyDriver = forward((real) => real.createDriver(), {
    init: () => arrival.then(() => driver.init()),
  });
  return {
    createDriver: () => driver,
    createAdapter: () => forward((real) => real.createAdapter(), { supportsMultipleConnections: true }),
    createQueryCompiler: () => forward((real) => real.createQueryCompiler()),
    createIntrospector: (kysely) => arrived().createIntrospector(kysely),
  };
}
