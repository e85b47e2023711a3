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

  async start() {
    const servers = await onBoth((database) => database.start());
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
