import { expect } from 'chai';
import { concat, timer } from 'rxjs';
import { ReactiveTransactionManager, TransactionClosedError, TransactionTimeoutError } from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, deferred, failure, value, values, watch } from '../../support/observe';
import { committed } from '../../support/server';

describe('ReactiveTransactionManager', () => {
  it('execute() takes any ObservableInput, and rolls back when the function throws', async () => {
    const { tm, insert } = setUp();
    expect(await values(tm.execute(() => [1, 2]))).to.eql([1, 2]);
    expect(await values(tm.execute(() => value(insert(1))))).to.eql([1]);
    const throwing$ = tm.execute(() => {
      watch(insert(2));
      throw boom;
    });
    expect(await failure(throwing$)).to.equal(boom);
    expect(await committed()).to.eql([1]);
  });

  it('run() resolves with the result after the commit, and rejects after the rollback', async () => {
    const { tm, insert } = setUp();
    expect(await tm.run(async () => [await value(insert(1)), await value(insert(2))])).to.eql([1, 2]);
    expect(await failure(tm.run(() => value(insert(3)).then(() => Promise.reject(boom))))).to.equal(boom);
    expect(await committed()).to.eql([1, 2]);
  });

  it('rolls back a function that resolves with an Observable, which nobody would subscribe to', async () => {
    const { tm, insert } = setUp();
    const half = async () => (await value(insert(1)), insert(2));
    for (const work of [tm.run(() => insert(1)), tm.execute(half)].map(failure)) {
      expect((await work).message).to.include('lastValueFrom()');
    }
    expect(await committed()).to.eql([]);
  });

  it('run() rejects on a timeout without waiting for the function, whose later statements are refused', async () => {
    const { tm, insert } = setUp();
    const [goOn, late] = [deferred(), deferred<unknown>()];
    const run = tm.run(() => goOn.promise.then(() => late.resolve(failure(insert(1)))), { timeout: 5 });
    expect(await failure(run)).to.be.instanceOf(TransactionTimeoutError);
    goOn.resolve();
    expect(await late.promise).to.be.instanceOf(TransactionClosedError);
  });

  it('applies its defaults where a scope sets nothing, or sets undefined', async () => {
    const { tm } = setUp({ defaults: { isolation: 'serializable', readOnly: true } });
    const describe = (tx) => [tx.isolation, tx.readOnly];
    expect(await tm.run(describe)).to.eql(['SERIALIZABLE', true]);
    expect(await tm.run(describe, { readOnly: false, isolation: undefined })).to.eql(['SERIALIZABLE', false]);
  });

  it("does not hold a joiner to defaults that its owner overrode, but holds another manager's", async () => {
    const { tm, db, insert } = setUp({ defaults: { isolation: 'SERIALIZABLE', timeout: 1 } });
    const override = { isolation: 'READ_COMMITTED', timeout: Infinity } as const;
    await tm.run(() => value(tm.execute(() => concat(timer(5), insert(1)))), override);
    const strict = new ReactiveTransactionManager(db, { defaults: { isolation: 'SERIALIZABLE' } });
    const refused = await failure(tm.run(() => value(strict.execute(() => insert(2))), override));
    expect(refused.code).to.equal('ILLEGAL_TRANSACTION_STATE');
    expect(await committed()).to.eql([1]);
  });

  it('drain() waits for open transactions, their connections and their after-hooks', async () => {
    const { tm, insert, pool } = setUp();
    await tm.drain();
    const goOn = deferred();
    watch(
      tm.execute((tx) => {
        tx.afterCommit(() => insert(2));
        return concat(goOn.promise, insert(1));
      }),
    );
    const drained = tm.drain();
    setImmediate(goOn.resolve);
    await drained;
    expect(pool.idleCount).to.equal(pool.totalCount);
    expect(await committed()).to.eql([1, 2]);
  });

  it('names the mistake when it is given a pool, an unknown option or no function', async () => {
    const { tm, db, pool } = setUp();
    expect(() => new ReactiveTransactionManager(pool)).to.throw(TypeError, /new PgAdapter\(pool\)/);
    expect(() => new ReactiveTransactionManager(db, { timeout: 5 })).to.throw(
      TypeError,
      /"timeout".*defaults, onError/,
    );
    expect(() => new ReactiveTransactionManager(db, { defaults: { retry: -1 } })).to.throw(
      TypeError,
      /"retry"/,
    );
    expect(() => tm.execute(db.query('select 1'))).to.throw(TypeError, /expected a function/);
    expect(await failure(tm.run(undefined))).to.be.instanceOf(TypeError);
  });
});
