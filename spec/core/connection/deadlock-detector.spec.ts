import { expect } from 'chai';
import { concat, merge } from 'rxjs';
import { PoolDeadlockError, ReactiveTransactionManager, transactional } from '../../../lib';
import { PgAdapter } from '../../../lib/adapters/pg';
import { watched } from '../../support/clean-up';
import { setUp } from '../../support/fixture';
import { deferred, failure, step, values, watch } from '../../support/observe';
import { committed, until } from '../../support/server';

const NEW = { propagation: 'REQUIRES_NEW' } as const;

// acquireTimeout is longer than a spec may take, so none of these can pass by waiting.
describe('a pool deadlock', () => {
  for (const propagation of ['REQUIRES_NEW', 'NOT_SUPPORTED'] as const) {
    it(`is reported at once for ${propagation} inside the holder of the only connection`, async () => {
      const { tm, insert } = setUp({ max: 1 });
      const work$ = concat(insert(1), insert(2).pipe(transactional(tm, { propagation }))).pipe(
        transactional(tm),
      );
      expect(await failure(work$)).to.be.instanceOf(PoolDeadlockError);
      expect(await committed()).to.eql([]);
    });
  }

  it('fails one waiter, and the others finish', async () => {
    const { tm, insert } = setUp({ max: 3 });
    const holding = [deferred(), deferred(), deferred()];
    const all = Promise.all(holding.map(({ promise }) => promise));
    const endings = await Promise.all(
      holding.map(({ resolve }, n) => {
        const work$ = concat(insert(n), step(resolve), all, insert(10 + n).pipe(transactional(tm, NEW)));
        return watch(work$.pipe(transactional(tm))).ended;
      }),
    );
    expect(endings.flatMap(({ error }) => error?.constructor ?? [])).to.eql([PoolDeadlockError]);
    expect(await committed()).to.have.length(4);
  });

  it('is seen when the outer transaction takes the last connection after the inner one queued', async () => {
    const { tm, insert } = setUp({ max: 1 });
    const work$ = merge(insert(1), insert(2).pipe(transactional(tm, NEW))).pipe(transactional(tm));
    expect(await failure(work$)).to.be.instanceOf(PoolDeadlockError);
  });

  it('is seen through a transaction in between that holds nothing, and across adapters of one pool', async () => {
    const { tm, insert, pool } = setUp({ max: 1 });
    const twin = new PgAdapter(pool);
    const inner$ = twin.query('select').pipe(transactional(watched(new ReactiveTransactionManager(twin))));
    const work$ = concat(insert(1), inner$.pipe(transactional(tm, NEW))).pipe(transactional(tm));
    expect(await failure(work$)).to.be.instanceOf(PoolDeadlockError);
  });

  it('is seen inside a use() callback that has the only connection', async () => {
    const { db, insert } = setUp({ max: 1 });
    expect(await failure(db.use(() => insert(1)))).to.be.instanceOf(PoolDeadlockError);
  });

  it('is not reported while another holder can still finish', async () => {
    const { tm, insert, pool } = setUp({ max: 2 });
    const [holding, goOn] = [deferred(), deferred()];
    const other = values(concat(insert(1), step(holding.resolve), goOn.promise).pipe(transactional(tm)));
    await holding.promise;
    const nested = values(concat(insert(2), insert(3).pipe(transactional(tm, NEW))).pipe(transactional(tm)));
    await until('the inner one queues', () => pool.waitingCount === 1);
    goOn.resolve();
    await Promise.all([other, nested]);
    expect(await committed()).to.eql([1, 2, 3]);
  });

  it('is not reported when the outer transaction has no connection yet', async () => {
    const { tm, insert } = setUp({ max: 1 });
    await values(concat(insert(1).pipe(transactional(tm, NEW)), insert(2)).pipe(transactional(tm)));
    expect(await committed()).to.eql([1, 2]);
  });
});
