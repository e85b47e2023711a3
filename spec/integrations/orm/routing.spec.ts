import { expect } from 'chai';
import { Cache } from 'drizzle-orm/cache/core';
import { defer } from 'rxjs';
import { Sequelize } from 'sequelize';
import { Transactional } from '../../../lib';
import { causesOf } from '../../../lib/core/errors';
import { joinDrizzle } from '../../../lib/integrations/drizzle';
import { joinKnex } from '../../../lib/integrations/knex';
import { joinSequelize } from '../../../lib/integrations/sequelize';
import { joinTypeOrm } from '../../../lib/integrations/typeorm';
import { drizzleOn, subject as drizzle } from '../drizzle/subject';
import { knexOn, subject as knex } from '../knex/subject';
import { subject as kysely } from '../kysely/subject';
import { subject as mikroOrm } from '../mikro-orm/subject';
import type { Face } from './fixture';
import { generated } from '../prisma/client';
import { subject as prisma } from '../prisma/subject';
import { subject as sequelize } from '../sequelize/subject';
import { dataSourceFor, faceOf } from '../typeorm/subject';
import { afterSpec, manage } from '../../support/clean-up';
import { boom, failure, ids, value } from '../../support/observe';
import { withTwoDatabases } from '../../distributed/routing/databases';

const fail = () => Promise.reject(boom);

/** Some ORMs wrap an error. */
const reasons = (error: unknown) => causesOf(error).join();

/** TypeORM asks the server for its version, so it is initialized with a key. */
function dataSourceOn({ site, db, as }, options = {}) {
  const pool = db.pool.pool ?? db.pool;
  const driver = {
    Pool: function () {
      return pool;
    },
    createPool: () => pool,
  };
  // The pools are checked for leaks where they are made.
  const source = dataSourceFor(site, { driver, ...options });
  return as('a', () => source.initialize());
}

const ORMS: Record<string, (tenants, tm?) => Promise<Face>> = {
  ...Object.fromEntries(
    [kysely, knex, drizzle, prisma].map(({ name, connect }) => [
      name,
      async (tenants, tm = tenants.tm) => (await connect(tenants.site)).join(tm),
    ]),
  ),
  TypeORM: async (tenants, tm = tenants.tm) => faceOf(joinTypeOrm(await dataSourceOn(tenants), tm).manager),
};

withTwoDatabases("One ORM instance on a RoutingAdapter's pool", ({ server, setUp, stored, lookAtB }) => {
  before(async function () {
    this.timeout(120_000);
    await generated(server.site().dialect);
  });

  for (const [name, join] of Object.entries(ORMS)) {
    it(`keeps interleaved tenants apart while they are evicted, if it is ${name}`, async () => {
      const tenants = setUp((a, b) => ({ lookup: async (key) => ({ a, b })[key], maxTenants: 0 }));
      const { db, tm, as } = tenants;
      const orm = await join(tenants);
      class Wallets {
        @Transactional(tm)
        addAndFail(id: number) {
          return orm.add(id).then(fail);
        }
      }
      const ways = [
        (id) => orm.add(id),
        (id) => tm.run(() => orm.add(id)),
        (id) => orm.transaction((trx) => trx.add(id)),
        (id) =>
          tm.run(async () => (await failure(orm.transaction(() => orm.add(-id).then(fail))), orm.add(id))),
        async (id) => (await failure(new Wallets().addAndFail(-id)), orm.add(id)),
      ];
      const keyOf = (id: number) => (id % 2 ? 'a' : 'b');
      await Promise.all(ids(10).map((id) => (db.evict(keyOf(id)), as(keyOf(id), () => ways[id % 5](id)))));
      expect(await stored()).to.eql({ a: [1, 3, 5, 7, 9], b: [2, 4, 6, 8, 10] });
    });

    it(`shares no read among tenants, nor a transaction, if it is ${name}`, async () => {
      const tenants = setUp();
      const { tm, as } = tenants;
      const orm = await join(tenants);
      await server.look('insert into wallet values (1, 100)');
      await lookAtB('insert into wallet values (1, 200)');
      const read = (key: string) => as(key, () => orm.balance(1));
      for (let round = 0; round < 2; round++)
        expect(await Promise.all([...'abab'].map(read))).to.eql([100, 200, 100, 200]);

      const inA = await as('a', () => tm.run(() => Promise.all([read('a'), failure(read('b'))])));
      expect(inA[0]).to.equal(100);
      expect(reasons(inA[1])).to.include('began with the key "a"');
      const crossing = as('a', () => orm.transaction((trx) => as('b', () => trx.add(2))));
      expect(reasons(await failure(crossing))).to.include('began with the key "a"');
      expect(reasons(await failure(orm.add(3)))).to.include('no key');
      expect(await stored()).to.eql({ a: [1], b: [1] });
    });

    it(`joins a transaction of the member's own manager, if it is ${name}`, async () => {
      const tenants = setUp((a, b) => ({ targets: { a, b } }));
      const orm = await join(tenants);
      const { tm } = manage(tenants.b);
      const work = async () => {
        await orm.add(1);
        await failure(orm.transaction((trx) => trx.add(2).then(fail)));
        expect(await orm.ids()).to.eql([1]);
        return fail();
      };
      expect(await failure(tenants.as('b', () => tm.run(work)))).to.equal(boom);
      expect(await stored()).to.eql({ a: [], b: [] });
    });
  }

  it('is refused if it has a cache of results', async () => {
    const tenants = setUp();
    const { db, tm, site } = tenants;
    const cached = drizzleOn(site.dialect, db.pool, { cache: new (class extends Cache {})() });
    expect(() => joinDrizzle(cached, tm)).to.throw(TypeError, "one tenant's rows to another");
    const cache = { provider: () => ({ connect: async () => {}, disconnect: async () => {} }) };
    const withCache = await dataSourceOn(tenants, { cache });
    expect(() => joinTypeOrm(withCache, tm)).to.throw(TypeError, "one tenant's rows to another");
    const source = joinTypeOrm(await dataSourceOn(tenants), tm);
    expect(() => source.setOptions({ cache })).to.throw(TypeError, "one tenant's rows to another");
  });

  it('refuses what would take the name of one database for all', async () => {
    const tenants = setUp();
    const { db, tm, site, as } = tenants;
    const source = joinTypeOrm(await dataSourceOn(tenants), tm);
    for (const call of [
      () => source.synchronize(),
      () => source.dropDatabase(),
      () => source.runMigrations(),
    ])
      expect((await failure(as('b', call))).message).to.include("a DataSource of the tenant's own");
    const orm = joinKnex(knexOn(site.dialect, { connectionPool: db.pool }), tm);
    const columns = as('b', () => orm('wallet').columnInfo());
    if (site.dialect === 'pg') expect(await columns).to.have.keys('id', 'balance');
    else expect((await failure(columns)).message).to.include("member's own pool");
  });

  for (const subject of [sequelize, mikroOrm])
    it(`has an instance for each member in its place, if it is ${subject.name}`, async () => {
      const { b, db, tm, site, urlOfB, as } = setUp((a, b) => ({ targets: { a, b } }));
      const orm = await (await subject.connect({ ...site, url: urlOfB, db: b })).join(manage(b).tm);
      const add = (id: number) => value(db.route(() => defer(() => orm.add(id))));
      await as('b', () => tm.run(() => add(1)));
      expect(await failure(as('b', () => tm.run(() => add(2).then(fail))))).to.equal(boom);
      expect(reasons(await failure(as('a', () => tm.run(() => add(3)))))).to.include('another member');
      expect(await stored()).to.eql({ a: [], b: [1] });
    });

  it('is refused, with the remedy, if it has connections of its own', () => {
    const { tm, site } = setUp();
    const own = new Sequelize(site.url.replace(/^postgresql/, 'postgres'));
    afterSpec('pools', () => own.close());
    expect(() => joinSequelize(own, tm)).to.throw(TypeError, 'an instance for each member');
    expect(() => joinTypeOrm(dataSourceFor(site), tm)).to.throw(TypeError, 'through the driver option');
  });
});
