import { expect } from 'chai';
import { concat, defer } from 'rxjs';
import { RoutingAdapter, transactional } from '../../../lib';
import { XaAdapter } from '../../../lib/distributed/xa';
import { joinKysely } from '../../../lib/integrations/kysely';
import { Kysely } from 'kysely';
import { dialectOn } from '../../integrations/kysely/subject';
import { manage } from '../../support/clean-up';
import { boom, boom$, failure, swallow, value, values } from '../../support/observe';
import { setUp } from '../xa/fixture';
import { describeXa } from '../xa/sites';

/** Two-phase commit fails on this only when it prepares or commits. */
const DUPLICATE = 'insert into deferred values (1), (1)';

describeXa('A RoutingAdapter and two-phase commit', () => {
  describe('where each target is an XaAdapter', () => {
    async function setUpTenants() {
      const [a, b] = [await setUp(['mysql', 'pg']), await setUp(['pg2', 'mysql2'])];
      const db = new RoutingAdapter({ lookup: async (key) => ({ a, b })[key]?.xa });
      const stored = async () => ({ a: await a.committed(), b: await b.committed() });
      const save = (id: number) => db.route((xa) => (xa === a.xa ? a : b).everywhere(id));
      return { a, b, db, save, stored, ...manage(db) };
    }

    it("commits or rolls back all of one tenant's databases as one", async () => {
      const { a, db, tm, save, stored } = await setUpTenants();
      const as = (key, ...steps) => concat(...steps).pipe(transactional(tm), db.withKey(key));
      const undone$ = concat(save(3), boom$).pipe(transactional(tm, { propagation: 'NESTED' }), swallow);
      await Promise.all([values(as('a', a.everywhere(1), undone$)), values(as('b', save(2)))]);
      expect(await failure(as('b', save(4), boom$))).to.equal(boom);
      expect((await failure(as('a', save(5), a.dbs[1].query(DUPLICATE)))).code).to.equal('23505');
      expect(await stored()).to.eql({ a: [[1], [1]], b: [[2], [2]] });
    });

    it("refuses another tenant's resource and manager", async () => {
      const { b, db, tm, save, stored } = await setUpTenants();
      await value(save(1).pipe(db.withKey('b')));
      for (const other$ of [b.everywhere(2), b.transfer(2)]) {
        const error = await failure(concat(save(2), other$).pipe(transactional(tm), db.withKey('a')));
        expect(error.message).to.include('another member');
      }
      expect(await stored()).to.eql({ a: [[], []], b: [[1], [1]] });
    });

    it('has no pool, and says what to use', async () => {
      const { xa } = await setUp(['pg', 'pg2']);
      expect(() => new RoutingAdapter({ primary: xa }).pool).to.throw(TypeError, "MysqlAdapter's own pool");
    });
  });

  describe("where the router's members are the resources of one XaAdapter", () => {
    async function setUpShards() {
      const shards = await setUp(['pg', 'pg2']);
      return { ...shards, db: new RoutingAdapter({ targets: { eu: shards.dbs[0], us: shards.dbs[1] } }) };
    }

    it('commits the statements of several keys as one', async () => {
      const { db, tm, committed } = await setUpShards();
      const on = (key, sql) => db.query(sql).pipe(db.withKey(key));
      const both = (id) => concat(...['eu', 'us'].map((key) => on(key, `insert into item values (${id})`)));
      await values(both(1).pipe(transactional(tm)));
      expect((await failure(concat(both(2), on('us', DUPLICATE)).pipe(transactional(tm)))).code).to.equal(
        '23505',
      );
      expect(await committed()).to.eql([[1], [1]]);
    });

    it("does so for one ORM on the router's pool", async () => {
      const { db, tm, committed } = await setUpShards();
      const orm = joinKysely(new Kysely({ dialect: dialectOn('pg', db.pool) }), tm);
      const both = async (on, id) => {
        for (const key of ['eu', 'us'])
          await db.runWithKey(key, () => on.insertInto('item').values({ id }).execute());
      };
      const failing = (id) =>
        orm.transaction().execute((trx) => both(trx, id).then(() => Promise.reject(boom)));
      await orm.transaction().execute((trx) => both(trx, 1));
      expect(await failure(failing(2))).to.equal(boom);
      await tm.run(async () => (await both(orm, 3), failure(failing(4))));
      await failure(
        concat(
          defer(() => both(orm, 5)),
          boom$,
        ).pipe(transactional(tm)),
      );
      expect(await committed()).to.eql([
        [1, 3],
        [1, 3],
      ]);
    });

    it('refuses the key of a member that is no resource, which would autocommit', async () => {
      const { db, dbs, committed } = await setUpShards();
      const { tm } = manage(new XaAdapter({ name: 'eu-only', resources: { eu: dbs[0] }, log: 'eu' }));
      for (const work$ of [
        db.query('insert into item values (1)'),
        defer(() => db.pool.query('insert into item values (1)')),
      ])
        expect((await failure(work$.pipe(db.withKey('us'), transactional(tm)))).code).to.equal(
          'ILLEGAL_TRANSACTION_STATE',
        );
      expect(await committed()).to.eql([[], []]);
    });
  });
});
