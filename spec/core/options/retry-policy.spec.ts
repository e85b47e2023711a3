import { expect } from 'chai';
import { catchError, concat, defer, EMPTY, ignoreElements, NEVER, of } from 'rxjs';
import sinon from 'sinon';
import { transactional, TransactionTimeoutError } from '../../../lib';
import { retryDelay } from '../../../lib/core/options/retry-policy';
import { setUp } from '../../support/fixture';
import { boom, boom$, deferred, failure, step, values, watch } from '../../support/observe';
import { committed, look } from '../../support/server';

const CONFLICT = "do $$ begin raise exception using errcode = '40001'; end $$";
const always = () => true;

describe('retry', () => {
  it('repeats the loser of a real serialization conflict', async () => {
    const { tm, db } = setUp();
    const hasRead = [deferred(), deferred()];
    const attempts: number[] = [];
    const writeCount = (side: number) =>
      tm.run(
        async (tx) => {
          const [{ rowCount }] = await values(db.query('select from item'));
          hasRead[side].resolve();
          await hasRead[1 - side].promise;
          await values(db.query('insert into item values ($1)', [10 * rowCount + side]));
          attempts[side] = tx.attempt;
        },
        { isolation: 'SERIALIZABLE', retry: 10 },
      );
    await Promise.all([writeCount(0), writeCount(1)]);
    expect(Math.max(...attempts)).to.be.above(1);
    expect(await committed()).to.be.deep.oneOf([
      [0, 11],
      [1, 10],
    ]);
  });

  it('repeats the victim of a real deadlock', async () => {
    const { tm, db, insert } = setUp();
    await look('insert into item values (1), (2)');
    const hasLocked = [deferred(), deferred()];
    const lock = (id) => db.query('select from item where id = $1 for update', [id]);
    let attempts = 0;
    const cross = (side: number) =>
      concat(
        step(() => attempts++),
        lock(1 + side),
        step(hasLocked[side].resolve),
        hasLocked[1 - side].promise,
        lock(2 - side),
        insert(3 + side),
      ).pipe(transactional(tm, { retry: 5 }));
    await Promise.all([values(cross(0)), values(cross(1))]);
    expect(attempts).to.be.above(2);
    expect(await committed()).to.eql([1, 2, 3, 4]);
  });

  it("drops a failed attempt's writes, values and commit hooks", async () => {
    const { tm, db, insert } = setUp();
    const heard: string[] = [];
    const work$ = tm.execute(
      (tx) => {
        tx.afterCommit(() => heard.push(`commit ${tx.attempt}`));
        tx.afterRollback(() => heard.push(`rollback ${tx.attempt}`));
        return concat(insert(tx.attempt), tx.attempt < 3 ? db.query(CONFLICT) : EMPTY);
      },
      { retry: 2 },
    );
    expect(await values(work$)).to.eql([3]);
    expect(heard).to.eql(['rollback 1', 'rollback 2', 'commit 3']);
    expect(await committed()).to.eql([3]);
  });

  function counted(source$) {
    const subscribed = sinon.spy(() => source$);
    return { subscribed, source$: defer(subscribed) };
  }

  it('gives up after count retries, with the last error', async () => {
    const { tm, db } = setUp();
    const { source$, subscribed } = counted(db.query(CONFLICT));
    expect((await failure(source$.pipe(transactional(tm, { retry: 2 })))).code).to.equal('40001');
    expect(subscribed.callCount).to.equal(3);
  });

  it('leaves other errors alone, unless `when` asks for them', async () => {
    const { tm } = setUp();
    const { source$, subscribed } = counted(boom$);
    await failure(source$.pipe(transactional(tm, { retry: 2 })));
    expect(subscribed.callCount).to.equal(1);
    const when = sinon.spy((_, attempt) => attempt < 2);
    await failure(source$.pipe(transactional(tm, { retry: { count: 5, when } })));
    expect(when.args).to.eql([
      [boom, 1],
      [boom, 2],
    ]);
  });

  it('sees a transient error that was swallowed', async () => {
    const { tm, db } = setUp();
    const { source$, subscribed } = counted(db.query(CONFLICT).pipe(catchError(() => EMPTY)));
    await failure(source$.pipe(transactional(tm, { retry: 1 })));
    expect(subscribed.callCount).to.equal(2);
  });

  for (const propagation of ['REQUIRED', 'NESTED', 'NOT_SUPPORTED'] as const) {
    it(`does nothing in a ${propagation} scope that owns no transaction`, async () => {
      const { tm, db } = setUp();
      const { source$, subscribed } = counted(db.query(CONFLICT));
      await failure(source$.pipe(transactional(tm, { retry: 3, propagation }), transactional(tm)));
      expect(subscribed.callCount).to.equal(1);
    });
  }

  it('gives each attempt the whole timeout', async () => {
    const { tm } = setUp();
    const retry = { count: 1, when: (error) => error instanceof TransactionTimeoutError };
    expect(
      await values(tm.execute((tx) => (tx.attempt === 1 ? NEVER : of(2)), { timeout: 100, retry })),
    ).to.eql([2]);
  });

  for (const way of ['unsubscription', 'signal']) {
    it(`stops its backoff on ${way}`, async () => {
      const { tm } = setUp();
      const [backingOff, controller] = [deferred(), new AbortController()];
      const { source$, subscribed } = counted(boom$);
      const delay = () => (backingOff.resolve(), 60_000);
      const run = watch(
        source$.pipe(
          transactional(tm, { signal: controller.signal, retry: { count: 1, when: always, delay } }),
        ),
      );
      await backingOff.promise;
      if (way === 'signal') controller.abort('enough');
      else run.unsubscribe();
      await tm.drain();
      if (way === 'signal') expect((await run.ended).error).to.equal('enough');
      expect(subscribed.callCount).to.equal(1);
    });
  }

  it('keeps drain() waiting through the backoff', async () => {
    const { tm, db, insert } = setUp();
    watch(
      tm
        .execute((tx) => (tx.attempt === 1 ? db.query(CONFLICT) : insert(1)), { retry: 1 })
        .pipe(ignoreElements()),
    );
    await tm.drain();
    expect(await committed()).to.eql([1]);
  });

  it('delivers the first error, and reports the second, when the policy itself fails', async () => {
    const { tm, reported } = setUp();
    const retry = { count: 1, when: always, delay: () => 'soon' };
    expect(await failure(boom$.pipe(transactional(tm, { retry })))).to.equal(boom);
    expect(reported.splice(0)[0].error.message).to.include('retry.delay');
  });

  it('doubles its backoff up to a second, and jitters it by half', () => {
    const random = sinon.stub(Math, 'random');
    const delays = (delay?: number) =>
      [1, 2, 3, 5000].map((n) => retryDelay({ count: Infinity, delay }, boom, n, always));
    random.returns(0);
    expect(delays()).to.eql([5, 10, 20, 500]);
    expect(delays(0)).to.eql([0, 0, 0, 0]);
    random.returns(1);
    expect(delays(400)).to.eql([600, 1200, 1500, 1500]);
    expect(delays(2000)).to.eql([3000, 3000, 3000, 3000]);
  });
});
