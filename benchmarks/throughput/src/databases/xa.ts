import type { Connection, Database, Server, SqlDatabase } from './database.js';
import { mysql } from './mysql.js';
import { type PostgresConnection, postgresql } from './postgresql.js';

interface XaConnection extends Connection {
  readonly connections: readonly [postgresql: PostgresConnection, mysql: Connection];
}

interface XaDatabase extends Database<XaConnection> {
  /** `overrides` has a list of settings for each server. */
  start(overrides?: string[][]): Promise<Server>;
}

const BOTH: readonly SqlDatabase[] = [postgresql, mysql];

const onBoth = <T>(action: (database: SqlDatabase, index: number) => Promise<T>) =>
  Promise.all(BOTH.map(action));

/** The payers are on PostgreSQL and the payees on MariaDB. Its `url` is both of theirs, with a space between. */
export const xa: XaDatabase = {
  title: 'Two-phase commit',
  isMissing: postgresql.isMissing ?? mysql.isMissing,
  isOnRequest: true,
  settings: BOTH.flatMap(({ settings }) => settings),
  accounts: postgresql.accounts,
  workloads: ['transfer'],

  async start(overrides = [[], []]) {
    const servers = await onBoth((database, index) => database.start(...overrides[index]));
    return {
      url: servers.map(({ url }) => url).join(' '),
      stop: () => Promise.all(servers.map((server) => server.stop())),
    };
  },

  async connect(url) {
    const connections = await onBoth((database, index) => database.connect(url.split(' ')[index]));
    return {
      connections: connections as [PostgresConnection, Connection],
      ping: connections[0].ping,
      close: () => Promise.all(connections.map((connection) => connection.close())),
    };
  },

  async createLedger({ connections }) {
    const ledgers = await onBoth((database, index) => database.createLedger(connections[index]));
    await connections[0].client.query('create table decision (id text primary key)');
    return {
      async totals() {
        const [{ payers }, { payees }] = await Promise.all(ledgers.map((ledger) => ledger.totals()));
        return { payers, payees };
      },
      version: async () => (await Promise.all(ledgers.map((ledger) => ledger.version()))).join(' and '),
    };
  },
};

const DURABLE = [['synchronous_commit=on', 'fsync=on'], ['innodb-flush-log-at-trx-commit=1']];

const nameOf = (setting: string) => setting.split('=')[0];

/** As it must run to survive a power cut. The contenders differ in how often they wait for the disk. */
export const durableXa: Database<XaConnection> = {
  ...xa,
  title: 'Durable two-phase commit',
  settings: xa.settings.map(
    (setting) => DURABLE.flat().find((other) => nameOf(other) === nameOf(setting)) ?? setting,
  ),
  start: () => xa.start(DURABLE),
};
