/** What `joinMikroOrm()` checks before it changes anything. */
import type { DatabaseAddress } from '../../adapters/stand-in/request';
import { cannotJoin } from '../orm/find-database';
import type { JoinedDatabase } from '../orm/joined-database';
import type { Client } from './client';
import type { Data, EntityManager } from './orm-types';

export const CALLER = 'joinMikroOrm()';

/**
 * The methods in use that MikroORM marks as internal. So are `Connection.getConnectionOptions()`, the DataLoaders of
 * a manager, the `em` of an event broadcaster, the `context` of a query builder,
 * and what `orm-types.ts` lists of an entity's `__helper` and of a collection.
 */
const INTERNAL = {
  manager: [
    'getContext',
    'tryFlush',
    'tryCache',
    'storeCache',
    'getComparator',
    'getEntityFactory',
    'getHydrator',
  ],
  unitOfWork: [
    'getPersistStack',
    'getRemoveStack',
    'getOrphanRemoveStack',
    'scheduleOrphanRemoval',
    'unsetIdentity',
  ],
};

/** The driver's settings that last for a connection's life, so that a statement cannot bring its own. */
const SESSION_SETTINGS = {
  postgresql: [
    'options',
    'statement_timeout',
    'lock_timeout',
    'idle_in_transaction_session_timeout',
    'query_timeout',
  ],
  mysql: ['multipleStatements'],
};

type DriverPool =
  | {
      readonly options: Data;
      readonly Client: new (options: Data) => { readonly connectionParameters: Data };
    }
  | { readonly config: { readonly connectionConfig: Data } };

export function refuse(reason: string): TypeError {
  return cannotJoin(CALLER, reason);
}

export function unsupportedDriver(): TypeError {
  return refuse('Its driver is not @mikro-orm/postgresql, @mikro-orm/mysql or @mikro-orm/mariadb.');
}

export function checkVersion(em: EntityManager): void {
  const holders = { manager: em, unitOfWork: em.getUnitOfWork(false) };
  const events = em.getEventManager();
  if (!events.getSubscribers && !events.subscribers)
    throw refuse('This version of MikroORM does not list its subscribers. Use one in the peer range.');
  for (const [holder, object] of Object.entries(holders)) {
    const missing = INTERNAL[holder as keyof typeof holders].find((name) => !(name in object));
    if (missing) throw refuse(`This version of MikroORM has no ${missing}(). Use one in the peer range.`);
  }
}

export function addressOf({ family, settings }: Client): DatabaseAddress {
  const { socketPath, host, port, database, user } = settings as Partial<Record<string, string>>;
  const isPg = family === 'postgresql';
  return {
    host: socketPath ?? (host || 'localhost'),
    port: Number(port) || (isPg ? 5432 : 3306),
    database,
    user: user || (isPg ? (process.env.PGUSER ?? process.env.USER) : undefined),
  };
}

export function checkSettings({ family, settings, connectionHooks }: Client, database: JoinedDatabase): void {
  const [hook] = connectionHooks;
  if (hook) {
    throw refuse(
      `Its ${hook} would not apply, since its statements run on the manager's connections. Remove it, and set ` +
        "those connections up on the manager's pool.",
    );
  }
  const pool = database.pool as DriverPool;
  // A client that never connects has pg's settings from the connection string too.
  const own =
    'Client' in pool ? new pool.Client(pool.options).connectionParameters : pool.config.connectionConfig;
  const missing = SESSION_SETTINGS[family].find((name) => settings[name] && settings[name] !== own[name]);
  if (missing) {
    throw refuse(
      `Its connections have a setting "${missing}" that the manager's pool lacks, and its statements run on that ` +
        'pool. Give the pool the same setting.',
    );
  }
}
