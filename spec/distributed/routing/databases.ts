import { createConnection } from 'mysql2/promise';
import { Client } from 'pg';
import { RoutingAdapter } from '../../../lib';
import { adapterFor, onEachServer, type OrmServer } from '../../integrations/orm/fixture';
import { afterSpec, manage } from '../../support/clean-up';

const WALLET = 'create table wallet (id int primary key, balance int not null)';

/** A group of specs on each server, with the tenants `a` and `b`. Each has a database with a table `wallet`. */
export function withTwoDatabases(title: string, body: (tenants: ReturnType<typeof tenantsOn>) => void) {
  onEachServer(title, (server) => body(tenantsOn(server)));
}

function tenantsOn(server: OrmServer) {
  const isPg = server.dialect === 'pg';
  let [name, url] = ['', ''];
  let witness;
  const lookAtB = async (sql: string) =>
    isPg ? (await witness.query(sql)).rows : (await witness.query(sql))[0];

  before(async function () {
    this.timeout(60_000);
    const [{ own }] = await server.look(`select ${isPg ? 'current_schema()' : 'database()'} as own`);
    name = `${own}_tenant`;
    url = Object.assign(new URL(server.site().url), { pathname: `/${name}` }).href;
    await server.look(`create database ${name}`);
    witness = isPg
      ? new Client({ connectionString: url, application_name: 'witness' })
      : await createConnection(url);
    if (isPg) await witness.connect().then(() => lookAtB(`create schema ${own}`));
    await lookAtB(WALLET);
  });
  beforeEach(() => afterSpec('data', () => lookAtB('delete from wallet')));
  after(async function () {
    this.timeout(60_000);
    if (!witness) return;
    await witness.end();
    await server.look(`drop database ${name}`);
  });

  return {
    server,
    lookAtB,
    /** The ids that another connection sees in each tenant's database. */
    stored: async () => ({
      a: await server.committed(),
      b: (await lookAtB('select id from wallet order by id')).map(({ id }) => id),
    }),
    /** A router whose lookup is asynchronous, and whose template would fail any statement. */
    setUp(options = (a, b): object => ({ lookup: async (key) => ({ a, b })[key] })) {
      const site = server.site(2);
      const [a, b] = [adapterFor(site), adapterFor({ ...site, url })];
      const template = adapterFor({ ...site, url: url.replace(name, `${name}_none`) });
      const db = new RoutingAdapter({ template, ...options(a, b) });
      const { tm } = manage(db);
      return { a, b, db, tm, site: { ...site, db }, urlOfB: url, as: db.runWithKey.bind(db) };
    },
  };
}
