import { expect } from 'chai';
import { concat, concatMap, EMPTY, map, merge, Observable } from 'rxjs';
import sinon from 'sinon';
import {
  CannotCreateTransactionError,
  currentTransaction,
  RoutingAdapter,
  statement,
  Transactional,
  transactional,
  TransactionTimeoutError,
} from '../../../lib';
import { RecordingAdapter } from '../../../lib/testing';
import { manage } from '../../support/clean-up';
import { setUp } from '../../support/fixture';
import { boom, boom$, deferred, failure, hang, ids, value, watch } from '../../support/observe';
import { setUpTenants, stored, withSecondSchema } from './tenants';

/** A router whose lookup gives the tenant `b`, once `answer()` has been called. */
function setUpSlow(options = {}, setup?) {
  const gate = deferred();
  const lookup = sinon.stub();
  const tenants = setUpTenants((_, b) => {
    lookup.callsFake(async (key) => (await gate.promise, key === 'b' ? b : undefined));
    return { lookup, defaultKey: 'b', ...options };
  }, setup);
  return { ...tenants, lookup, answer: gate.resolve };
}

describe("A RoutingAdapter's asynchronous lookup", () => {
  withSecondSchema();

  it('runs once for concurrent first requests of every kind, and not again', async () => {
    const { db, tm, insert, lookup, answer } = setUpSlow();
    const work = Promise.all([
      value(insert(1)),
      value(insert(2).pipe(transactional(tm))),
      value(insert(3).pipe(transactional(tm, { begin: 'eager' }))),
      value(insert(4).pipe(transactional(tm, { propagation: 'SUPPORTS' }))),
      value(tm.getTransaction().pipe(concatMap((tx) => concat(insert(5), tm.commit(tx))))),
      value(statement(db, () => 1)),
      value(db.readBatches('select 1', () => insert(6))),
    ]);
    answer();
    await work;
    await value(insert(7));
    expect(lookup.callCount).to.equal(1);
    expect(await stored()).to.eql({ a: [], b: ids(7) });
  });

  it("starts a scope's work when the member is known, so that its direct statements join", async () => {
    const { b, tm, answer } = setUpSlow();
    const failing = failure(concat(b.insert(1), boom$).pipe(transactional(tm)));
    answer();
    expect(await failing).to.equal(boom);
    expect(await stored()).to.eql({ a: [], b: [] });
  });

  it('serves a @Transactional method that begins its work at the call', async () => {
    const { tm, insert, answer } = setUpSlow();
    class Items {
      @Transactional(tm)
      addBoth() {
        return Promise.all([value(insert(1)), this.addAndFail(2).catch(() => undefined)]);
      }
      @Transactional(tm, { propagation: 'NESTED', isolation: 'READ_COMMITTED' })
      addAndFail(id: number) {
        return value(concat(insert(id), boom$));
      }
    }
    const adding = new Items().addBoth();
    answer();
    await adding;
    expect(await stored()).to.eql({ a: [], b: [1] });
  });

  it('keeps the order of the statements and savepoints that such a method does not wait for', async () => {
    const { b, db, tm, answer } = setUpSlow({ template: setUp().db });
    const next = "select set_config('app.n', concat(current_setting('app.n', true), $1::text), true) as n";
    class Items {
      @Transactional(tm)
      all() {
        const first = [value(db.query(next, ['a'])), db.pool.query(next, ['b']), this.nested()];
        return Promise.all([...first, value(db.query(next, ['e'])), db.pool.query(next, ['f'])]);
      }
      @Transactional(tm, { propagation: 'NESTED' })
      nested() {
        const both$ = db.route((member) => merge(member.query(next, ['c']), member.query(next, ['C'])));
        return Promise.all([value(both$), db.pool.query(next, ['d'])]);
      }
    }
    const running = new Items().all();
    answer();
    expect((await running).at(-1).rows).to.eql([{ n: 'abcCdef' }]);
    expect(b.counts.acquired).to.equal(1);
  });

  it('refuses such a method if it returns a plain value, whose statement would be lost', async () => {
    const { tm, insert, answer } = setUpSlow();
    let inserting;
    class Items {
      @Transactional(tm)
      add() {
        inserting = failure(insert(1));
        return 'added';
      }
    }
    expect(() => new Items().add()).to.throw(TypeError, 'returned a plain value');
    answer();
    await inserting;
    expect(await stored()).to.eql({ a: [], b: [] });
  });

  it('gives its failure to all who wait, and is asked again by the next', async () => {
    const { tm, insert, lookup, answer } = setUpSlow();
    lookup.onFirstCall().rejects(boom);
    const work = sinon.spy();
    const errors = await Promise.all(
      [insert(1), insert(2).pipe(transactional(tm)), tm.run(work)].map(failure),
    );
    expect(errors).to.eql([boom, boom, boom]);
    expect(work.callCount).to.equal(0);
    answer();
    await value(insert(3));
    expect(lookup.callCount).to.equal(2);
    expect(await stored()).to.eql({ a: [], b: [3] });
  });

  it('refuses a key that it does not know, and does not remember that', async () => {
    const { db, tm, insert, lookup, answer } = setUpSlow();
    answer();
    for (const work$ of [
      insert(1),
      statement(db, () => 1),
      tm.getTransaction(),
      insert(1).pipe(transactional(tm)),
    ])
      expect((await failure(work$.pipe(db.withKey('c')))).code).to.equal('UNKNOWN_ROUTING_KEY');
    expect(lookup.callCount).to.equal(4);
  });

  it('sends nothing for those who left or gave up meanwhile, and keeps the answer for the others', async () => {
    const { b, db, tm, insert, lookup, answer } = setUpSlow();
    for (const work$ of [
      insert(1),
      insert(2).pipe(transactional(tm)),
      statement(db, () => 1),
      tm.getTransaction(),
    ])
      watch(work$).unsubscribe();
    const controller = new AbortController();
    const aborted = failure(insert(3).pipe(transactional(tm, { signal: controller.signal })));
    controller.abort(boom);
    expect(await aborted).to.equal(boom);
    expect(await failure(insert(4).pipe(transactional(tm, { timeout: 1 })))).to.be.instanceOf(
      TransactionTimeoutError,
    );
    await tm.drain();

    answer();
    await value(insert(5));
    expect([lookup.callCount, b.counts.acquired]).to.eql([1, 1]);
    expect(await stored()).to.eql({ a: [], b: [5] });
  });

  it("applies the member's requireTransaction and isolation levels once it is known", async () => {
    const sent = sinon.spy();
    const cases = {
      ILLEGAL_TRANSACTION_STATE: ({ db }) => statement(db, sent),
      UNSUPPORTED_TRANSACTION_OPTION: ({ tm }) => tm.run(sent, { isolation: 'SNAPSHOT' }),
    };
    for (const [code, start] of Object.entries(cases)) {
      const slow = setUpSlow({}, { adapter: { requireTransaction: true } });
      slow.answer();
      expect((await failure(start(slow))).code).to.equal(code);
    }
    expect(sent.callCount).to.equal(0);
  });

  for (const propagation of ['REQUIRED', 'SUPPORTS'] as const)
    it(`refuses a ${propagation} scope in the transaction of the member that it then finds`, async () => {
      const { b, tm, insert, answer } = setUpSlow();
      answer();
      const error = await failure(insert(1).pipe(transactional(tm, { propagation }), transactional(b.tm)));
      expect(error.code).to.equal('ILLEGAL_TRANSACTION_STATE');
      expect(await stored()).to.eql({ a: [], b: [] });
    });

  it('sends nothing for a @Transactional method that began its work, and is then refused', async () => {
    const { b, tm, insert, answer } = setUpSlow();
    let inserting;
    class Items {
      @Transactional(tm, { propagation: 'SUPPORTS' })
      add() {
        return (inserting = value(insert(1)));
      }
    }
    answer();
    expect((await failure(b.tm.run(() => new Items().add()))).code).to.equal('ILLEGAL_TRANSACTION_STATE');
    await failure(inserting);
    expect(await stored()).to.eql({ a: [], b: [] });
  });

  it("may be an Observable, which runs outside its first caller's transaction", async () => {
    const { a, b } = setUpTenants();
    const seen: unknown[] = [];
    const found$ = a.insert(1).pipe(map(() => (seen.push(currentTransaction()), b.db)));
    const db = new RoutingAdapter({ lookup: (key) => (key === 'b' ? found$ : EMPTY) });
    const insert$ = db.query('insert into item values (2)');
    await failure(concat(insert$.pipe(db.withKey('b')), boom$).pipe(transactional(a.tm)));
    expect((await failure(insert$.pipe(db.withKey('c')))).code).to.equal('UNKNOWN_ROUTING_KEY');
    expect(seen).to.eql([undefined]);
    expect(await stored()).to.eql({ a: [1], b: [2] });
  });

  it('gives a scope the default timeout of the member that it finds', async () => {
    const member = Object.assign(new RecordingAdapter(), { defaultTimeout: 1 });
    const { tm } = manage(new RoutingAdapter({ lookup: async () => member, defaultKey: 'a' }));
    expect(await failure(hang().hang$.pipe(transactional(tm)))).to.be.instanceOf(TransactionTimeoutError);
  });

  describe('after lookupTimeout', () => {
    const routerOn = (lookup) => new RoutingAdapter({ lookup, defaultKey: 'a', lookupTimeout: 1 });

    it('fails the work, aborts its signal, and has a late answer closed', async () => {
      const [late, closed, member] = [deferred<object>(), deferred(), new RecordingAdapter()];
      const lookup = sinon.stub().returns(late.promise);
      const error = await failure(routerOn(lookup).query('write'));
      expect(error).to.be.instanceOf(CannotCreateTransactionError);
      expect(error.message).to.include('lookupTimeout');
      expect(lookup.firstCall.args[1].signal.reason).to.equal(error);
      late.resolve({ primary: member, onEvict: closed.resolve });
      await closed.promise;
      expect(member.log).to.eql([]);
    });

    it('does not close a late answer that the next lookup gives too', async () => {
      const [late, onEvict] = [deferred<object>(), sinon.spy()];
      const db = routerOn(() => late.promise);
      await failure(db.query('first'));
      const second = value(db.query('second'));
      late.resolve({ primary: new RecordingAdapter(), onEvict });
      await second;
      expect(onEvict.callCount).to.equal(0);
      await db.evictAll();
      expect(onEvict.callCount).to.equal(1);
    });

    it('is unsubscribed if it is an Observable', async () => {
      const teardown = sinon.spy();
      await failure(routerOn(() => new Observable(() => teardown)).query('write'));
      expect(teardown.callCount).to.equal(1);
    });
  });
});
