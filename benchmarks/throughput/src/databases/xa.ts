import { mysql } from './mysql.mjs';
import { postgresql } from './postgresql.mjs';

const BOTH = [postgresql, mysql];

const onBoth = (action) => Promise.all(BOTH.map(action));

/** The payers are on PostgreSQL and the payees on MariaDB. Its `url` is both of theirs, with a space between. */
export const xa = {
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
      connections,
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

const nameOf = (setting) => setting.split('=')[0];

/** As it must run to survive a power cut. The contenders differ in how often they wait for the disk. */
export const durableXa = {
  ...xa,
  title: 'Durable two-phase commit',
  settings: xa.settings.map(
    (setting) => DURABLE.flat().find((other) => nameOf(other) === nameOf(setting)) ?? setting,
  ),
  start: () => xa.start(DURABLE),
};
