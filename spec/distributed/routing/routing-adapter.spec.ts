import { expect } from 'chai';
import { concat, concatMap, defer, forkJoin, merge, of, Subject, take, tap } from 'rxjs';
import { PoolDeadlockError, RoutingAdapter, statement, transactional, within } from '../../../lib';
import { boom, boom$, failure, ids, swallow, value, values } from '../../support/observe';
import { setUpTenants, stored, withSecondSchema } from './tenants';

const withDefault = (a, b) => ({ targets: { a, b }, defaultKey: 'a' });

describe('RoutingAdapter', () => {
  withSecondSchema();

  describe('and its key', () => {
    it('chooses the target at each subscription, and not at the call', async () => {
      const { db, tm, insert } = setUpTenants();
      const made$ = await db.runWithKey('a', () => ({
        one$: insert(1),
        two$: insert(2).pipe(transactional(tm)),
      }));
      await values(concat(made$.one$, made$.two$).pipe(db.withKey('b')));
      await values(made$.one$.pipe(db.withKey('a')));
      expect(await stored()).to.eql({ a: [1], b: [1, 2] });
    });

    it('keeps concurrent tenants apart, through awaits and on one connection each', async () => {
      const { db, tm, insert } = setUpTenants(undefined, { max: 1 });
      const work = (id) => async () => {
        await new Promise(setImmediate);
        await value(insert(id));
      };
      await Promise.all(ids(20).map((id) => db.runWithKey(id % 2 ? 'a' : 'b', () => tm.run(work(id)))));
      expect(await stored()).to.eql({ a: ids(20).filter((id) => id % 2), b: ids(10).map((id) => id * 2) });
    });

    it("uses the subscriber's key when another tenant makes the source emit", async () => {
      const { db, insert } = setUpTenants(withDefault);
      const hot = new Subject<number>();
      const listening = values(hot.pipe(take(2), concatMap(insert), db.withKey('b')));
      await db.runWithKey('a', () => hot.next(1));
      hot.next(2);
      await listening;
      expect(await stored()).to.eql({ a: [], b: [1, 2] });
    });

    it('gives the outer key back to what comes after withKey()', async () => {
      const { db, insert } = setUpTenants();
      await values(
        insert(1).pipe(
          db.withKey('b'),
          concatMap(() => insert(2)),
          db.withKey('a'),
        ),
      );
      expect(await stored()).to.eql({ a: [2], b: [1] });
    });

    it('does not share its key with another router', async () => {
      const [first, second] = [setUpTenants(), setUpTenants()];
      const error = await failure(second.insert(1).pipe(first.db.withKey('a')));
      expect(error.message).to.include('no key');
      await values(
        merge(first.insert(2), second.insert(3)).pipe(first.db.withKey('a'), second.db.withKey('b')),
      );
      expect(await stored()).to.eql({ a: [2], b: [3] });
    });

    it('uses the default key where there is none, also beside that key by name', async () => {
      const { db, tm, insert } = setUpTenants(withDefault);
      await values(
        concat(insert(1), concat(insert(2), insert(3).pipe(db.withKey('a'))).pipe(transactional(tm))),
      );
      expect(await stored()).to.eql({ a: [1, 2, 3], b: [] });
    });

    it('refuses work with no key if there is no default, before its source is subscribed', async () => {
      const { tm, insert } = setUpTenants();
      for (const work$ of [insert(1), boom$.pipe(transactional(tm))]) {
        const error = await failure(work$);
        expect(error.code).to.equal('ILLEGAL_TRANSACTION_STATE');
        expect(error.message).to.include('no key');
      }
      expect(await stored()).to.eql({ a: [], b: [] });
    });

    it('refuses an unknown key, quoted, and never takes the default for it', async () => {
      const { db, tm, insert } = setUpTenants(withDefault);
      for (const key of ['c', '', 'A', '__proto__', 'constructor', 'toString', 'a"\nforged']) {
        for (const work$ of [insert(1), insert(1).pipe(transactional(tm))]) {
          const error = await failure(work$.pipe(db.withKey(key)));
          expect(error.code).to.equal('UNKNOWN_ROUTING_KEY');
          expect(error.message).to.include(JSON.stringify(key));
        }
      }
      expect((await failure(insert(1).pipe(db.withKey('x'.repeat(10_000))))).message.length).to.be.below(300);
      expect(await stored()).to.eql({ a: [], b: [] });
    });

    it('refuses a key that is not text, such as a missing header', async () => {
      const { db, insert } = setUpTenants(withDefault);
      for (const key of [undefined, null, 1, ['b']]) {
        expect(() => db.withKey(key)).to.throw(TypeError, 'key of withKey()');
        expect(await failure(db.runWithKey(key, () => value(insert(1))))).to.be.instanceOf(TypeError);
      }
      expect(await stored()).to.eql({ a: [], b: [] });
    });

    it('refuses an Observable from runWithKey(), which would run without the key', async () => {
      const { db, insert } = setUpTenants(withDefault);
      for (const work of [() => insert(1), async () => insert(1)]) {
        expect((await failure(db.runWithKey('b', work))).message).to.include('use withKey()');
      }
    });

    it('starts a lazy thenable from runWithKey() with the key', async () => {
      const { db, insert } = setUpTenants(withDefault);
      await db.runWithKey('b', () => ({ then: (...handlers) => value(insert(1)).then(...handlers) }));
      expect(await stored()).to.eql({ a: [], b: [1] });
    });
  });

  describe('in a transaction', () => {
    it('refuses a statement or a joining scope with another key', async () => {
      const { b, db, tm, insert } = setUpTenants();
      const scopes = ['REQUIRED', 'NESTED', 'SUPPORTS', 'MANDATORY'].map((propagation) =>
        tm.execute((tx) => of(tx.beforeCommit(() => insert(2))), { propagation }),
      );
      for (const inner$ of [insert(2), db.use(() => 1), db.readBatches('select 1', () => 1), ...scopes]) {
        const work$ = concat(insert(1), inner$.pipe(db.withKey('b')));
        const error = await failure(work$.pipe(transactional(tm, { name: 'pay' }), db.withKey('a')));
        expect(error).to.include({ code: 'ILLEGAL_TRANSACTION_STATE', transactionName: 'pay' });
        expect(error.message).to.match(/key "b".*key "a"/);
      }
      expect(b.counts.acquired).to.equal(0);
      expect(await stored()).to.eql({ a: [], b: [] });
    });

    it('is not moved by its first statement having another key', async () => {
      const { db, tm, insert } = setUpTenants(withDefault);
      const error = await failure(insert(1).pipe(db.withKey('b'), transactional(tm)));
      expect(error.message).to.include('Put withKey() after transactional()');
      expect(await stored()).to.eql({ a: [], b: [] });
    });

    it('refuses another member, first or later, with or without a scope of its own', async () => {
      const { b, db, tm, insert } = setUpTenants();
      const direct = [
        b.insert(2),
        b.db.use(() => 1),
        b.db.readBatches('select 1', () => 1),
        b.insert(2).pipe(transactional(b.tm)),
      ];
      for (const work$ of direct.flatMap((direct$) => [
        concat(direct$, insert(1)),
        concat(insert(1), direct$),
      ])) {
        const error = await failure(work$.pipe(transactional(tm), db.withKey('a')));
        expect(error.code).to.equal('ILLEGAL_TRANSACTION_STATE');
        expect(error.message).to.include('another member');
      }
      expect(b.counts.acquired).to.equal(0);
      expect(await stored()).to.eql({ a: [], b: [] });
    });

    it("is joined by its own member's statements and scopes", async () => {
      const { a, db, tm, insert } = setUpTenants();
      const undone$ = concat(insert(3), boom$).pipe(transactional(a.tm, { propagation: 'NESTED' }), swallow);
      const work$ = concat(a.insert(1), insert(2).pipe(transactional(tm), transactional(a.tm)), undone$);
      expect(await failure(concat(work$, boom$).pipe(transactional(tm), db.withKey('a')))).to.equal(boom);
      expect(await stored()).to.eql({ a: [], b: [] });
      await values(work$.pipe(transactional(tm), db.withKey('a')));
      expect(await stored()).to.eql({ a: [1, 2], b: [] });
    });

    it('lets REQUIRES_NEW and NOT_SUPPORTED work take another key', async () => {
      const { db, tm, insert } = setUpTenants();
      const aside = (id, propagation) => insert(id).pipe(transactional(tm, { propagation }), db.withKey('b'));
      const work$ = concat(insert(1), aside(2, 'REQUIRES_NEW'), aside(3, 'NOT_SUPPORTED'), insert(4), boom$);
      expect(await failure(work$.pipe(transactional(tm), db.withKey('a')))).to.equal(boom);
      expect(await stored()).to.eql({ a: [], b: [2, 3] });
    });

    it('runs hooks with its key, and lets an after-hook take another', async () => {
      const { db, tm, insert } = setUpTenants(withDefault, { max: 1 });
      const work = (tx) => {
        tx.beforeCommit(() => insert(1));
        tx.afterCommit(() => concat(insert(2), insert(3).pipe(db.withKey('a'))));
      };
      await db.runWithKey('b', () => tm.run(work));
      expect(await stored()).to.eql({ a: [3], b: [1, 2] });
    });

    it('gives its key to within(), also for work that leaves it and after its end', async () => {
      const { db, tm, insert } = setUpTenants(withDefault);
      const tx = await value(tm.getTransaction().pipe(db.withKey('b')));
      const aside = (id, propagation) => insert(id).pipe(transactional(tm, { propagation }));
      await values(concat(insert(1), aside(2, 'REQUIRES_NEW'), aside(3, 'NOT_SUPPORTED')).pipe(within(tx)));
      await value(tm.rollback(tx));
      expect((await failure(insert(4).pipe(within(tx)))).code).to.equal('TRANSACTION_CLOSED');
      await values(aside(5, 'REQUIRES_NEW').pipe(within(tx)));
      expect(await stored()).to.eql({ a: [], b: [2, 3, 5] });
    });

    it('carries a manual transaction in a chain that ends in withKey()', async () => {
      const { db, tm, insert } = setUpTenants(withDefault);
      const manual = (id, end) =>
        tm.getTransaction().pipe(
          concatMap((tx) => concat(insert(id), tm[end](tx))),
          db.withKey('b'),
        );
      await values(concat(manual(1, 'commit'), manual(2, 'rollback')));
      expect(await stored()).to.eql({ a: [], b: [1] });
    });

    it('begins eagerly on its target, and otherwise takes no connection without a statement', async () => {
      const { a, b, db, tm } = setUpTenants(withDefault);
      await db.runWithKey('b', () => tm.run(() => 1));
      expect(b.counts.acquired).to.equal(0);
      const tx = await value(tm.getTransaction({ begin: 'eager' }).pipe(db.withKey('b')));
      expect(b.sent.join()).to.include('BEGIN');
      await value(tm.commit(tx));
      expect(a.counts.acquired).to.equal(0);
    });

    it('retries what its members call transient, on the same tenant', async () => {
      const { db, tm, insert } = setUpTenants(withDefault);
      const conflict$ = db.query("do $$ begin raise using errcode = '40001'; end $$");
      const work = ({ attempt }) => concat(insert(attempt), attempt < 3 ? conflict$ : []);
      await values(tm.execute(work, { retry: { count: 2, delay: 0 } }).pipe(db.withKey('b')));
      expect(await stored()).to.eql({ a: [], b: [3] });
    });

    it("sees a deadlock on one tenant's pool, and none between two pools", async () => {
      const { db, tm, insert } = setUpTenants(withDefault, { max: 1 });
      const work = (key) =>
        concat(
          insert(1),
          insert(2).pipe(transactional(tm, { propagation: 'REQUIRES_NEW' }), db.withKey(key)),
        ).pipe(transactional(tm));
      expect(await failure(work('a'))).to.be.instanceOf(PoolDeadlockError);
      await values(work('b'));
      expect(await stored()).to.eql({ a: [1], b: [2] });
    });
  });

  describe("in a transaction of a member's own manager", () => {
    it("joins it with that member's key, and is refused with another", async () => {
      const { a, db, insert } = setUpTenants();
      const work = (key) => concat(insert(1).pipe(db.withKey(key)), boom$).pipe(transactional(a.tm));
      expect(await failure(work('a'))).to.equal(boom);
      expect((await failure(work('b'))).code).to.equal('ILLEGAL_TRANSACTION_STATE');
      expect(await stored()).to.eql({ a: [], b: [] });
    });

    for (const propagation of ['REQUIRED', 'SUPPORTS'] as const) {
      it(`refuses a ${propagation} scope, even if the lookup has not yet met that member`, async () => {
        const { a, tm, insert } = setUpTenants((a) => ({ lookup: () => a, defaultKey: 'a' }));
        const error = await failure(insert(1).pipe(transactional(tm, { propagation }), transactional(a.tm)));
        expect(error.code).to.equal('ILLEGAL_TRANSACTION_STATE');
        expect(await stored()).to.eql({ a: [], b: [] });
      });
    }

    it('refuses a scope that would go round it, to a routed transaction further out', async () => {
      const { a, tm, insert } = setUpTenants(withDefault);
      for (const propagation of ['REQUIRES_NEW', 'NESTED'] as const) {
        const work$ = insert(1).pipe(
          transactional(tm),
          transactional(a.tm, { propagation }),
          transactional(tm),
        );
        expect((await failure(work$)).code).to.equal('ILLEGAL_TRANSACTION_STATE');
      }
      expect(await stored()).to.eql({ a: [], b: [] });
    });
  });

  describe('and its methods', () => {
    it('lends a client and reads batches on the target, in a transaction and outside one', async () => {
      const { db, tm, insert } = setUpTenants(withDefault);
      const copy = (offset) =>
        db.readBatches({ text: 'select id from item where id < 10', batchSize: 1 }, ([{ id }]) =>
          insert(id + offset),
        );
      await values(
        db.use((client) => client.query('insert into item values (1), (2)')).pipe(db.withKey('b')),
      );
      expect(await values(concat(copy(10), copy(20).pipe(transactional(tm))).pipe(db.withKey('b')))).to.eql([
        2, 2,
      ]);
      expect(await stored()).to.eql({ a: [], b: [1, 2, 11, 12, 21, 22] });
    });

    it("copies one tenant's rows to another from a handler of readBatches()", async () => {
      const { a, db, tm, insert } = setUpTenants();
      await values(a.insert(1));
      const copy = ([{ id }]) =>
        concat(insert(id), insert(id + 1).pipe(transactional(tm))).pipe(db.withKey('b'));
      await values(db.readBatches('select id from item', copy).pipe(db.withKey('a')));
      expect(await stored()).to.eql({ a: [1], b: [1, 2] });
    });

    it('keeps the values that a statement had at the call', async () => {
      const { db } = setUpTenants(withDefault);
      const [text, given] = ['insert into item values ($1)', [1]];
      const first$ = db.query(text, given);
      given[0] = 2;
      const second$ = db.query({ text, values: given });
      given[0] = 3;
      await values(forkJoin([first$, second$]));
      expect(await stored()).to.eql({ a: [1, 2], b: [] });
    });

    it('gives the chosen member to route(), and to statement()', async () => {
      const { b, db } = setUpTenants(withDefault);
      expect(await value(db.route((member) => of(member)).pipe(db.withKey('b')))).to.equal(b.db);
      await values(statement(db, () => 1).pipe(db.withKey('b')));
      expect(b.counts.acquired).to.equal(1);
      expect((await failure(db.route(() => 1))).message).to.include('expected an Observable');
    });

    it('says what its members lack', async () => {
      const { db } = setUpTenants(withDefault);
      expect((await failure(db.execute('select 1'))).message).to.include(
        'PostgreSQL adapters, which have no execute()',
      );
      expect((await failure(db.collection('item').find())).message).to.include('no collection()');
    });
  });

  describe('with a lookup', () => {
    it('serves a tenant from when it appears until it is dropped, and keeps a transaction on its target', async () => {
      const tenants = new Map();
      const { a, b, db, tm, insert } = setUpTenants(() => ({ lookup: (key) => tenants.get(key) }));
      const attempt = (work$) => work$.pipe(transactional(tm), db.withKey('new'));
      expect((await failure(attempt(insert(1)))).code).to.equal('UNKNOWN_ROUTING_KEY');
      tenants.set('new', b.db);
      await values(
        attempt(
          concat(
            insert(2).pipe(tap(() => tenants.set('new', a.db))),
            defer(() => insert(3)),
          ),
        ),
      );
      tenants.clear();
      expect((await failure(attempt(insert(4)))).code).to.equal('UNKNOWN_ROUTING_KEY');
      expect(await stored()).to.eql({ a: [], b: [2, 3] });
    });

    it("holds a direct statement that comes first in a new tenant's first transaction", async () => {
      const { b, db, tm } = setUpTenants((_, b) => ({ lookup: () => b }));
      expect(await failure(concat(b.insert(1), boom$).pipe(transactional(tm), db.withKey('b')))).to.equal(
        boom,
      );
      expect(await stored()).to.eql({ a: [], b: [] });
    });

    it("refuses an isolation level that its first tenant's database lacks", async () => {
      const { tm, insert } = setUpTenants((a) => ({ lookup: () => a, defaultKey: 'a' }));
      const error = await failure(insert(1).pipe(transactional(tm, { isolation: 'SNAPSHOT' })));
      expect(error.code).to.equal('UNSUPPORTED_TRANSACTION_OPTION');
    });

    it('passes its error on, and refuses an answer that is no target', async () => {
      const answers = {
        throws: () => {
          throw boom;
        },
        late: () => Promise.reject(boom),
        odd: () => ({ name: 'Broker', isolationLevels: [], connect: () => boom }),
        inherited: () => ({}).constructor,
      };
      const { db, insert } = setUpTenants((a) => ({ targets: { a }, lookup: (key) => answers[key]() }));
      const errorFor = (key) => failure(insert(1).pipe(db.withKey(key)));
      expect(await errorFor('throws')).to.equal(boom);
      expect((await errorFor('late')).message).to.equal(boom.message);
      expect((await errorFor('odd')).message).to.include('of one kind');
      expect((await errorFor('inherited')).message).to.include(
        'result of the lookup for the key "inherited"',
      );
    });
  });

  it("refuses a scope inside another router's transaction on the same member", async () => {
    const { a, tm, insert } = setUpTenants(withDefault);
    const other = setUpTenants(() => ({ primary: a.db }));
    const error = await failure(insert(1).pipe(transactional(tm), transactional(other.tm)));
    expect(error.code).to.equal('ILLEGAL_TRANSACTION_STATE');
    expect(await stored()).to.eql({ a: [], b: [] });
  });

  it('names what is wrong with its options', () => {
    const { a, db: router } = setUpTenants();
    const { db, pool } = a;
    const broker = { name: 'Broker', isolationLevels: [], connect: () => boom };
    for (const [options, text] of [
      [undefined, 'give either'],
      [{ targets: {} }, 'give either'],
      [{ replicas: [db] }, 'give either'],
      [{ primary: db, targets: { a: db } }, 'give either'],
      [{ a: db }, 'Unknown key "a"'],
      [{ targets: new Map([['a', db]]) }, 'For a Map, use lookup'],
      [{ targets: { a: pool } }, 'target for the key "a"'],
      [{ targets: { a: { primary: db, replica: [db] } } }, 'Unknown key "replica"'],
      [{ targets: { a: { primary: undefined } } }, '"primary" in target'],
      [{ primary: db, replicas: db }, 'an array of adapters'],
      [{ primary: db, replicas: [broker] }, 'of one kind'],
      [{ primary: router }, 'not itself made of adapters'],
      [{ targets: { a: db }, defaultKey: 'b' }, 'no target has the key "b"'],
    ]) {
      expect(() => new RoutingAdapter(options)).to.throw(TypeError, text);
    }
  });
});
