import type { Client } from './client';
import type { DriverConnection } from './connections';
import type { Connection, Data } from './orm-types';
import { override } from './override';
import { refuse, unsupportedDriver } from './requirements';

interface Knex {
  (...args: unknown[]): unknown;
  readonly client: {
    readonly dialect: string;
    readonly config: { readonly connection?: unknown; readonly searchPath?: unknown; readonly pool?: Data };
    readonly connectionSettings?: Data;
    acquireConnection(): Promise<DriverConnection>;
    releaseConnection(connection: DriverConnection): Promise<void>;
  };
}

export interface KnexConnection extends Connection {
  getKnex(): Knex;
  createKnex(): void;
  getConnectionOptions(): Data;
}

/** The client of MikroORM 6. */
export function knexClient(connection: KnexConnection, driverOptions: Data): Client {
  const { dialect, config, connectionSettings } = connection.getKnex().client;
  const family =
    dialect === 'postgresql' ? dialect : /^(?:mysql|mariadb)/.test(dialect) ? 'mysql' : undefined;
  if (!family) throw unsupportedDriver();
  // With a function for the password, Knex has its settings only once it connects.
  const isLate = typeof config.connection === 'function';
  if (typeof driverOptions.connection === 'function')
    throw refuse(
      'Its driverOptions.connection is a function, so its database is not known. Give it a clientUrl.',
    );
  const settings = isLate
    ? { ...connection.getConnectionOptions(), ...(driverOptions.connection as Data | undefined) }
    : connectionSettings;

  return {
    family,
    settings: { ...settings },
    connectionHooks: [
      ...(config.searchPath ? ['driverOptions.searchPath'] : []),
      ...(config.pool?.afterCreate ? ['pool.afterCreate'] : []),
    ],
    redirect(connect, usesOwnPool) {
      const lent = new WeakSet<DriverConnection>();
      const redirected = new WeakSet<object>();
      const redirectKnex = (): void => {
        const { client } = connection.getKnex();
        if (redirected.has(client)) return;
        redirected.add(client);
        override(client, 'acquireConnection', (acquire) => async () => {
          if (usesOwnPool()) return acquire();
          const standIn = await connect();
          lent.add(standIn);
          return standIn;
        });
        override(client, 'releaseConnection', (release) => (used) => {
          if (!lent.has(used)) return release(used);
          used.release();
          return Promise.resolve();
        });
      };
      redirectKnex();
      override(connection, 'createKnex', (create) => () => {
        create();
        redirectKnex();
      });
      let transacting: object | undefined;
      return () => {
        const knex = connection.getKnex();
        // Knex's transacting() accepts only a client with this mark.
        if (!transacting || Reflect.getPrototypeOf(transacting) !== knex.client)
          transacting = Object.assign(Object.create(knex.client) as object, { transacting: true });
        // Knex lists the members of this object for each statement, which is slow on a Proxy.
        const context = Object.assign((...args: unknown[]) => knex(...args), { client: transacting });
        return Object.setPrototypeOf(context, knex) as object;
      };
    },
  };
}
