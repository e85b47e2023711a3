import { APP_INTERCEPTOR } from '@nestjs/core';
import { expect } from 'chai';
import { concat, defer, map } from 'rxjs';
import { transactional } from '../../lib';
import { TransactionInterceptor, TransactionModule } from '../../lib/integrations/nestjs';
import { TestTransaction } from '../../lib/testing';
import { controller, start } from '../integrations/nestjs/application';
import { setUpTenants, stored, withSecondSchema } from '../distributed/routing/tenants';
import { ORMS } from '../adapters/stand-in/orms';
import { SERVERS } from '../adapters/stand-in/servers';
import { afterSpec } from '../support/clean-up';
import { boom, boom$, failure, value, values } from '../support/observe';

async function begin(db) {
  const test = new TestTransaction(db);
  afterSpec('managers', () => test.end());
  await test.begin();
  return test;
}

for (const server of SERVERS)
  server.describe(`A test transaction on ${server.name}, with db.pool,`, () => {
    for (const [name, open] of Object.entries(ORMS))
      it(`covers ${name} and its transactions, which still roll back by themselves`, async () => {
        const { db, tm } = server.setUpWithCallbacks();
        const orm = await open(db.pool, server.dialect);
        afterSpec('managers', () => orm.destroy());
        const test = await begin(db);
        const failing = (id) => async (inner) => {
          await inner.insert(id);
          throw boom;
        };
        await Promise.all([orm.insert(1), orm.transaction((trx) => trx.insert(2), 'serializable')]);
        expect(await failure(orm.transaction(failing(10)))).to.equal(boom);
        expect(await failure(tm.run(() => failing(11)(orm)))).to.equal(boom);
        await tm.run(async () => {
          await orm.transaction((trx) => trx.insert(3));
          await failure(orm.transaction(failing(12)));
        });
        expect(await orm.ids()).to.eql([1, 2, 3]);
        await test.end();
        expect(await server.committed()).to.eql([]);
      });
  });

describe("Test transactions on a RoutingAdapter's members", () => {
  withSecondSchema();

  const idsOn = (db, key) =>
    value(
      db.query('select id from item order by id').pipe(
        map(({ rows }) => rows.map(({ id }) => id)),
        db.withKey(key),
      ),
    );

  it('cover transactions that go from one tenant to another and back', async () => {
    const { a, b, db, tm, insert } = setUpTenants();
    const tests = [await begin(a.db), await begin(b.db)];
    const on = (key, ...steps) =>
      concat(...steps).pipe(transactional(tm, { propagation: 'REQUIRES_NEW' }), db.withKey(key));
    await values(on('a', insert(1), on('b', insert(2), on('a', insert(3)))));
    await failure(on('b', insert(4), on('a', insert(5)), boom$));
    expect([await idsOn(db, 'a'), await idsOn(db, 'b')]).to.eql([[1, 3, 5], [2]]);
    await Promise.all(tests.map((test) => test.end()));
    expect(await stored()).to.eql({ a: [], b: [] });
  });

  const keyOf = (request) => request.headers['x-tenant'];
  for (const source of ['middleware', 'an interceptor'])
    it(`cover requests behind the Nest interceptor, whose key is set by ${source}`, async () => {
      const { a, b, db, tm, insert } = setUpTenants();
      const add = async ({ id }) => {
        await value(insert(id));
        if (id > 2) throw boom;
      };
      const tenant = {
        intercept: (call, next) =>
          defer(() => next.handle()).pipe(db.withKey(keyOf(call.switchToHttp().getRequest()))),
      };
      const middleware = (request, _response, next) => db.runWithKey(keyOf(request), next).catch(next);
      const { url } = await start(
        {
          imports: [TransactionModule.forRoot({ manager: tm })],
          controllers: [controller({ add })],
          providers: [
            ...(source === 'middleware' ? [] : [{ provide: APP_INTERCEPTOR, useValue: tenant }]),
            { provide: APP_INTERCEPTOR, useClass: TransactionInterceptor },
          ],
        },
        (app) => source === 'middleware' && app.use(middleware),
      );
      const tests = [await begin(a.db), await begin(b.db)];
      const post = async (key, index) => {
        const headers = { 'x-tenant': key, 'content-type': 'application/json' };
        const body = JSON.stringify({ id: index + 1 });
        return (await fetch(`${url}/add`, { method: 'POST', headers, body })).status;
      };
      expect(await Promise.all(['a', 'b', 'a', 'b'].map(post))).to.eql([201, 201, 500, 500]);
      expect([await idsOn(db, 'a'), await idsOn(db, 'b')]).to.eql([[1], [2]]);
      await Promise.all(tests.map((test) => test.end()));
      expect(await stored()).to.eql({ a: [], b: [] });
    });
});
