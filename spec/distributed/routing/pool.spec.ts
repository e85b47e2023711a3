import { expect } from 'chai';
import { Pool } from 'pg';
import { RoutingAdapter } from '../../../lib';
import { PgAdapter } from '../../../lib/adapters/pg';
import { RecordingAdapter, TestTransaction } from '../../../lib/testing';
import { afterSpec } from '../../support/clean-up';
import { setUp as setUpAdapter } from '../../support/fixture';
import { boom, failure } from '../../support/observe';
import { withTwoDatabases } from './databases';

const add = (id: number) => `insert into wallet values (${id}, 0)`;

withTwoDatabases("A RoutingAdapter's pool", ({ server, setUp, stored }) => {
  const isPg = server.dialect === 'pg';
  const SET = isPg ? "set lock_timeout = '7s'" : 'set session lock_wait_timeout = 7';

  async function connect({ pool }) {
    const client = await (isPg ? pool.connect() : pool.getConnection());
    afterSpec('managers', () => (client.release(), new Promise(setImmediate)));
    return client;
  }

  it("sends each statement to its caller's tenant, in the caller's transaction", async () => {
    const { db, tm, as } = setUp();
    await Promise.all([as('a', () => db.pool.query(add(1))), as('b', () => db.pool.query(add(2)))]);
    const work = async () => (await db.pool.query(add(3)), Promise.reject(boom));
    expect(await failure(as('b', () => tm.run(work)))).to.equal(boom);
    expect((await failure(as('c', () => db.pool.query(add(4))))).code).to.equal('UNKNOWN_ROUTING_KEY');
    expect(await stored()).to.eql({ a: [1], b: [2] });
  });

  it('lets a connection with no state serve one tenant after another', async () => {
    const { db, as } = setUp();
    const client = await connect(db);
    const send = (key, ...texts) => as(key, () => Promise.all(texts.map((text) => client.query(text))));
    await Promise.all([
      send('a', 'begin', add(1), 'commit'),
      send('b', 'begin', add(2), 'rollback', add(3)),
      send('a', add(4)),
    ]);
    expect(await stored()).to.eql({ a: [1, 4], b: [3] });
  });

  const STATES = {
    'a transaction': ['begin', add(1)],
    'a pinned connection': [SET],
    "a setting from a transaction's end": ['begin', SET, 'commit'],
  };
  for (const [state, texts] of Object.entries(STATES))
    it(`refuses another key on a connection that has ${state}`, async () => {
      const { db, as } = setUp();
      const client = await connect(db);
      for (const text of texts) await as('a', () => client.query(text));
      for (const text of [add(2), 'commit'])
        expect((await failure(as('b', () => client.query(text)))).message).to.include(
          'a connection for each key',
        );
      await as('a', () => client.query(add(3)));
      await client.query('commit');
      expect(await stored()).to.eql({ a: state === 'a transaction' ? [1, 3] : [3], b: [] });
    });

  it("holds to the member's requireTransaction, also on a connection that would be pinned", async () => {
    const strict = (a) => new a.constructor(a.capacity.pool, { requireTransaction: true });
    const { db, as } = setUp((a) => ({ lookup: async () => strict(a) }));
    // Each comes once before its lookup and once after.
    for (const key of 'aabb') {
      const sender = key === 'a' ? db.pool : await connect(db);
      expect((await failure(as(key, () => sender.query(SET)))).message).to.include('requireTransaction');
    }
  });

  it("leaves nothing behind in a member's test transaction", async () => {
    const { b, db, as } = setUp((a, b) => ({ targets: { a, b } }));
    const test = new TestTransaction(b);
    await test.begin();
    try {
      const client = await connect(db);
      for (const text of [SET, 'begin', add(1), 'commit']) await as('b', () => client.query(text));
    } finally {
      await test.end();
    }
    expect(await stored()).to.eql({ a: [], b: [] });
  });
});

describe("A RoutingAdapter's pool", () => {
  it("keeps each tenant's named statements apart", async () => {
    const db = new RoutingAdapter({
      targets: { a: setUpAdapter({ max: 1 }).db, b: setUpAdapter({ max: 1 }).db },
    });
    const ask = (key, config) => db.runWithKey(key, async () => (await db.pool.query(config)).rows[0].owner);
    for (const key of 'ab') await ask(key, { name: 'owner', text: `select '${key}' as owner` });
    expect([await ask('b', { name: 'owner' }), await ask('a', { name: 'owner' })]).to.eql(['b', 'a']);
  });

  it('prepares statements only on the members that have the option', async () => {
    const db = new RoutingAdapter({
      targets: { a: setUpAdapter({ adapter: { prepare: true } }).db, b: setUpAdapter().db },
    });
    const count = async () =>
      (await db.pool.query('select from pg_prepared_statements where 1 = $1', [1])).rowCount;
    for (let round = 0; round < 3; round++) for (const key of 'ab') await db.runWithKey(key, count);
    expect([await db.runWithKey('a', count), await db.runWithKey('b', count)]).to.eql([1, 0]);
  });

  it("has the driver's class, and says what it needs for that", () => {
    const lookup = () => undefined;
    expect(new RoutingAdapter({ lookup, template: new PgAdapter(new Pool()) }).pool).to.be.instanceOf(Pool);
    expect(() => new RoutingAdapter({ lookup }).pool).to.throw(TypeError, 'Give it a template');
    expect(() => new RoutingAdapter({ primary: new RecordingAdapter() }).pool).to.throw(
      TypeError,
      'which have none',
    );
  });
});
