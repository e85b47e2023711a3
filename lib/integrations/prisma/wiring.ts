/** Finds the `db.pool` that a client's driver adapter was given. */
import { noop } from 'rxjs';
import { profileOf, profileQueriedBy } from '../../adapters/stand-in/stand-in-pool';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { cannotJoin } from '../orm/find-database';
import type { JoinedDatabase } from '../orm/joined-database';
import { CALLER, type DriverAdapter, type DriverAdapterFactory, type EngineConfig } from './internals';
import { MariadbPool, supportsRelationJoins } from './mariadb-pool';

/** Gives Prisma's own driver adapter, and the members to lay over it. It sends no statement in its caller's context. */
export type Connect = () => Promise<readonly [DriverAdapter, Partial<DriverAdapter>]>;

export interface Wiring {
  readonly adapter: TransactionAdapter;
  connector(database: JoinedDatabase, config: EngineConfig): Connect;
}

const PG_SET_UP = 'new PrismaPg(db.pool)';
const MARIADB_SET_UP = 'new PrismaMariaDb(db.pool)';

/** A factory tells of its pool only once, and may serve several clients. */
const wirings = new WeakMap<DriverAdapterFactory, Wiring>();

/** Throws if the client is not on a `db.pool`. */
export function wiringOf({ adapter: factory }: EngineConfig): Wiring {
  const known = factory && wirings.get(factory);
  if (known) return known;
  const find = FINDERS.get(factory?.adapterName);
  if (!factory || !find) {
    throw cannotJoin(
      CALLER,
      `It connects through ${factory?.adapterName ?? 'Accelerate'}. Give it the adapter ${PG_SET_UP} or ${MARIADB_SET_UP}.`,
    );
  }
  const wiring = find(factory);
  wirings.set(factory, wiring);
  return wiring;
}

const FINDERS = new Map<string | undefined, (factory: DriverAdapterFactory) => Wiring>([
  ['@prisma/adapter-pg', pgWiring],
  ['@prisma/adapter-mariadb', mariadbWiring],
]);

function pgWiring(factory: DriverAdapterFactory): Wiring {
  // Prisma takes a pool from another copy of pg than its own for settings.
  const profile = profileOf(factory.externalPool ?? factory.config);
  if (profile?.family !== 'postgresql') throw notOnPool(`${PG_SET_UP}, where db is a PgAdapter`);
  return {
    adapter: profile.adapter,
    connector:
      ({ pool }) =>
      async () => [await factory.connect(), { client: pool }],
  };
}

/** This factory keeps its pool in a `#private` field, but its first `connect()` queries the pool at once. */
function mariadbWiring(factory: DriverAdapterFactory): Wiring {
  if (!takesPools(factory)) {
    throw cannotJoin(
      CALLER,
      `Its driver adapter cannot take a pool. Use ${MARIADB_SET_UP} from @prisma/adapter-mariadb 7.10 or later.`,
    );
  }
  let connecting!: Promise<DriverAdapter>;
  const profile = profileQueriedBy(() => {
    connecting = factory.connect();
  });
  if (profile?.family !== 'mysql') {
    connecting.then((adapter) => adapter.dispose()).catch(noop);
    throw notOnPool(`${MARIADB_SET_UP}, where db is a MysqlAdapter, and join it before it first connects`);
  }
  return {
    adapter: profile.adapter,
    connector(database, { previewFeatures }) {
      const client = new MariadbPool(database);
      // The server is asked now, because later every connection may be in a transaction that waits for the client.
      const hasJoins = previewFeatures?.includes('relationJoins') ? supportsRelationJoins(database) : false;
      return async () => {
        const adapter = await connecting;
        const info = { ...adapter.getConnectionInfo(), supportsRelationJoins: await hasJoins };
        return [adapter, { client, getConnectionInfo: () => info }];
      };
    },
  };
}

/**
 * An older factory takes `db.pool` for settings, and its `connect()` would try the driver's default address. One that
 * takes pools looks for `getConnection` in its constructor, which opens nothing.
 */
function takesPools(factory: DriverAdapterFactory): boolean {
  // A subclass's constructor may take anything, so Prisma's own is asked.
  const parent = Object.getPrototypeOf(factory) as Partial<DriverAdapterFactory> | null;
  if (parent?.connect) return takesPools(parent as DriverAdapterFactory);
  let hasLooked = false;
  const probe = Object.defineProperty({}, 'getConnection', { get: () => ((hasLooked = true), noop) });
  Reflect.construct(factory.constructor, [probe]);
  return hasLooked;
}

function notOnPool(setUp: string): Error {
  return cannotJoin(
    CALLER,
    `It is not on db.pool, so its statements would autocommit. Set it up with ${setUp}.`,
  );
}
