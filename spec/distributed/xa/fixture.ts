import { expect } from 'chai';
import { createPool } from 'mysql2';
import { Pool } from 'pg';
import { concat, map, noop } from 'rxjs';
import { transactional } from '../../../lib';
import { MysqlAdapter } from '../../../lib/adapters/mysql';
import { PgAdapter } from '../../../lib/adapters/pg';
import { XaAdapter } from '../../../lib/distributed/xa';
import { afterSpec, manage } from '../../support/clean-up';
import { value, watch } from '../../support/observe';
import { startRelay } from '../../support/relay';
import { until } from '../../support/server';
import { committedOn, NAME, type Site, sites } from './sites';

/** Where the resources are. The first is `a`, which has the log. */
export type Layout = readonly (keyof typeof sites | Site)[];

export const LAYOUTS: Record<string, Layout> = {
  'the log on PostgreSQL and a branch on MariaDB': ['pg', 'mysql'],
  'the log on MariaDB and a branch on PostgreSQL': ['mysql', 'pg'],
  'two PostgreSQL servers': ['pg', 'pg2'],
  'two MariaDB servers': ['mysql', 'mysql2'],
};

export const MIXED = Object.entries(LAYOUTS).slice(0, 2);

export const sitesOf = (layout: Layout) =>
  layout.map((site) => (typeof site === 'string' ? sites[site] : site));

/** A text in each request of the protocol, on a server of that kind. */
export const TEXTS = {
  pg: { prepare: 'PREPARE TRANSACTION', commit: 'COMMIT PREPARED', rollback: 'ROLLBACK PREPARED' },
  mysql: { prepare: 'XA PREPARE', commit: 'XA COMMIT', rollback: 'XA ROLLBACK' },
};

export const WRITE_ROW = 'rxtx_decision';

export async function proxyFor({ database }: Site) {
  const url = new URL(database.url);
  const relay = await startRelay(url.host);
  url.host = relay.address;
  return { ...relay, url: url.href };
}

function open(site: Site, url: string, { max = 4, pool = {}, adapter }) {
  if (site.kind === 'pg') {
    const own = new Pool({ connectionString: url, max, ...pool['pg'] }).on('error', noop);
    afterSpec('leaks', () => expect(own.totalCount - own.idleCount + own.waitingCount, 'out').to.equal(0));
    afterSpec('pools', () => own.end());
    return new PgAdapter(own, adapter);
  }
  const own = createPool({ uri: url, connectionLimit: max, ...pool['mysql'] });
  const out = () => own._allConnections.length - own._freeConnections.length + own._connectionQueue.length;
  afterSpec('leaks', async () => {
    // Such a pool lists a connection as free only when the server has answered its reset.
    if (pool['mysql']?.resetOnRelease) await until('the connections are reset', () => out() === 0);
    expect(out(), 'out').to.equal(0);
  });
  afterSpec('pools', () => own.promise().end().catch(noop));
  return new MysqlAdapter(own.promise(), adapter);
}

/** One instance of a service. With `proxied`, it reaches each server through a proxy of its own. */
export async function instance(layout: Layout, setup = {} as never) {
  const { proxied, urls, options, defaults } = setup;
  const at = sitesOf(layout);
  const proxies = proxied ? await Promise.all(at.map(proxyFor)) : [];
  const dbs = at.map((site, index) =>
    open(site, urls?.[index] ?? proxies[index]?.url ?? site.database.url, setup),
  );
  const resources = Object.fromEntries(dbs.map((db, index) => ['abcd'[index], db]));
  const xa = new XaAdapter({ name: NAME, resources, log: 'a', recoverAfter: 0, ...options });
  const { tm, reported } = manage(xa, defaults);
  const insert = (db, id: number) => db.query(`insert into item values (${id})`).pipe(map(() => id));
  /** Inserts `id` on every resource. */
  const everywhere = (id: number) => concat(...dbs.map((db) => insert(db, id)));
  const transfer = (id: number, scope?) => everywhere(id).pipe(transactional(tm, scope));
  return { xa, tm, reported, dbs, proxies, insert, everywhere, transfer };
}

/** An instance whose log exists. After the spec nothing may be prepared or running, and the data are emptied. */
export async function setUp(layout: Layout, setup = {} as never) {
  const at = sitesOf(layout);
  const prepared = async () => [...new Set((await Promise.all(at.map((site) => site.prepared()))).flat())];
  await value((await instance(layout)).xa.setup());
  afterSpec('data', async () => {
    const left = await prepared();
    for (const site of at) {
      await until('nothing runs', async () => (await site.busy()).length === 0);
      for (const branch of await site.prepared()) await site.resolve(branch, 'rollback').catch(noop);
      await site.look('delete from item');
    }
    await at[0].look('drop table if exists rxtx_decision');
    expect(left, 'prepared branches').to.eql([]);
  });
  return {
    ...(await instance(layout, setup)),
    at,
    prepared,
    /** The committed ids on each resource. */
    committed: () => Promise.all(at.map(committedOn)),
    /** The rows of the log, but for those that are kept until a server restarts. */
    logged: async () =>
      (await at[0].look('select id from rxtx_decision where kept_at is null')).map(([id]) => id as string),
  };
}

/** One pass by another instance. */
export const recoverElsewhere = async (layout: Layout, setup?) =>
  value((await instance(layout, setup)).xa.recover());

/** The keys of the resources in a part of a report. */
export const keysIn = (entries: readonly { resource: string }[]) =>
  entries.map(({ resource }) => resource).sort();

/** Leaves transfer `id` with its second resource prepared, as a coordinator that lost that server would. */
export async function strand(layout: Layout, id: number, decision: 'commit' | 'rollback', setup?) {
  const { proxies, transfer, reported } = await instance(layout, { ...setup, proxied: true });
  if (decision === 'rollback') void proxies[0].on('COMMIT', 'cut');
  for (let tries = 0; tries < 2; tries++) void proxies[1].on(TEXTS[sitesOf(layout)[1].kind][decision], 'cut');
  await watch(transfer(id)).ended;
  return reported.splice(0).at(-1).error.transactionId as string;
}

/** An account that may use `item` on `site`, and do what `grants` adds. Gives its URL. */
export async function account(site: Site, ...grants: string[]) {
  const { schema, url } = site.database;
  const name = `${schema}_${++accounts}`;
  const who = site.kind === 'pg' ? name : `${name}@'%'`;
  await site.look(`create user ${who} ${site.kind === 'pg' ? 'password' : 'identified by'} 'secret'`);
  if (site.kind === 'pg') grants.push(`usage on schema ${schema}`);
  for (const grant of ['all on item', ...grants]) await site.look(`grant ${grant} to ${who}`);
  afterSpec('proxies', () =>
    site.look(site.kind === 'pg' ? `drop owned by ${who}; drop role ${who}` : `drop user ${who}`),
  );
  return Object.assign(new URL(url), { username: name, password: 'secret' }).href;
}

let accounts = 0;

/** Shows `tap` each command of a MySQL adapter before it is sent. It may change the `sql` and the `onResult`. */
export function tapMysql(db, tap: (command) => void) {
  db.capacity.pool.on('connection', (connection) => {
    const { addCommand } = connection;
    connection.addCommand = function (command) {
      if (command.sql) tap(command);
      return addCommand.call(this, command);
    };
  });
}

/** How many rows a pass prunes for a branch that it has committed. On MariaDB, the row is kept until a restart. */
export const prunedFor = (layout: Layout) => (sitesOf(layout)[1].kind === 'pg' ? 1 : 0);
