import { expect } from 'chai';
import {
  catchError,
  concat,
  concatMap,
  delay,
  firstValueFrom,
  from,
  ignoreElements,
  map,
  merge,
  mergeMap,
  Subject,
  tap,
} from 'rxjs';
import {
  CommitOutcomeUnknownError,
  currentTransaction,
  IllegalTransactionStateError,
  TransactionClosedError,
  transactional,
  TransactionTimeoutError,
  within,
} from '../../../lib';
import { setUp, SLEEP } from '../../support/fixture';
import { boom, boom$, deferred, failure, hang, ids, value, values, watch } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { committed, look } from '../../support/server';

describe('a manual transaction', () => {
  for (const begin of ['lazy', 'eager'] as const) {
    for (const [end, rows] of [
      ['commit', [1, 2]],
      ['rollback', []],
    ] as const) {
      it(`runs what is subscribed from its ${begin} emission, until ${end} emits once`, async () => {
        const { tm, insert } = setUp();
        const work$ = tm
          .getTransaction({ begin })
          .pipe(concatMap((tx) => concat(insert(1), insert(2), tm[end](tx))));
        expect(await values(work$)).to.eql([1, 2, undefined]);
        expect(await committed()).to.eql(rows);
      });
    }

    it(`does so inside another scope, which resumes afterwards, when ${begin}`, async () => {
      const { tm, insert } = setUp();
      const manual$ = tm.getTransaction({ propagation: 'REQUIRES_NEW', begin }).pipe(
        tap(() => undefined),
        concatMap((tx) => concat(insert(2), tm.commit(tx))),
      );
      await failure(concat(insert(1), manual$, insert(3), boom$).pipe(transactional(tm))).then((error) =>
        expect(error).to.equal(boom),
      );
      expect(await committed()).to.eql([2]);
    });
  }

  it('holds a hot source that is subscribed from its emission', async () => {
    const { tm, insert } = setUp();
    const hot = new Subject<number>();
    const done = values(
      tm.getTransaction().pipe(concatMap((tx) => concat(hot.pipe(concatMap(insert)), tm.rollback(tx)))),
    );
    await tm.run(() => {
      hot.next(1);
      hot.complete();
    });
    expect(await done).to.eql([1, undefined]);
    expect(await committed()).to.eql([]);
  });

  for (const place of ['by itself', 'inside another scope']) {
    it(`travels down a flat chain ${place}, and stops at its end`, async () => {
      const { tm, insert } = setUp();
      const chain$ = tm.getTransaction({ propagation: 'REQUIRES_NEW' }).pipe(
        delay(0),
        concatMap((tx) => insert(1).pipe(map(() => tx))),
        concatMap((tx) => insert(2).pipe(map(() => tx))),
        concatMap((tx) => tm.rollback(tx)),
        concatMap(() => insert(3)),
      );
      await values(place === 'by itself' ? chain$ : chain$.pipe(transactional(tm)));
      expect(await committed()).to.eql([3]);
    });
  }

  for (const flatten of [concatMap, mergeMap]) {
    it(`is one of its own for each value of ${flatten.name}`, async () => {
      const { tm, insert } = setUp();
      const one = (id) =>
        tm
          .getTransaction()
          .pipe(concatMap((tx) => concat(insert(id), id === 2 ? tm.rollback(tx) : tm.commit(tx))));
      await values(from(ids(4)).pipe(flatten(one)));
      expect(await committed()).to.eql([1, 3, 4]);
      expect(await look('select distinct xid from item')).to.have.length(3);
    });
  }

  it('does not reach a parallel branch, or the code that subscribed', async () => {
    const { tm, insert } = setUp();
    const manual$ = tm.getTransaction().pipe(concatMap((tx) => concat(insert(1), tm.rollback(tx))));
    const done = values(merge(manual$, insert(2)));
    expect(currentTransaction()).to.equal(undefined);
    await done;
    expect(await committed()).to.eql([2]);
  });

  it('refuses a statement that follows commit() in the chain that was subscribed from its emission', async () => {
    const { tm, insert } = setUp();
    const chain$ = tm.getTransaction().pipe(concatMap((tx) => concat(insert(1), tm.commit(tx), insert(2))));
    expect((await watch(chain$).ended).error).to.be.instanceOf(TransactionClosedError);
    expect(await committed()).to.eql([1]);
  });

  it('refuses the rest of its chain after a timeout, rather than autocommit it', async () => {
    const { tm, insert } = setUp();
    const timedOut = (tx) => new Promise((resolve) => tx.afterRollback(() => resolve(undefined)));
    const chain$ = tm.getTransaction({ timeout: 5 }).pipe(
      concatMap(timedOut),
      concatMap(() => insert(1)),
    );
    const error = await failure(chain$);
    expect(error).to.be.instanceOf(TransactionClosedError);
    expect(error.cause).to.be.instanceOf(TransactionTimeoutError);
  });

  it('tells a running statement and commit() of its timeout, and lets rollback() pass', async () => {
    const { tm, db } = setUp();
    const tx = await value(tm.getTransaction({ timeout: 100 }));
    expect(await failure(db.query(SLEEP).pipe(within(tx)))).to.be.instanceOf(TransactionTimeoutError);
    expect(await failure(tm.commit(tx))).to.be.instanceOf(TransactionTimeoutError);
    expect(await values(tm.rollback(tx))).to.eql([undefined]);
  });

  it('stays open when its subscriber leaves after the emission', async () => {
    const { tm, insert } = setUp();
    const tx = await firstValueFrom(tm.getTransaction({ begin: 'eager' }));
    await values(concat(insert(1).pipe(within(tx)), tm.commit(tx)));
    expect(await committed()).to.eql([1]);
  });

  it('is rolled back when its subscriber leaves before the emission', async () => {
    const { tm, wiretap, sent } = setUp();
    const left = deferred();
    const run = watch(tm.getTransaction({ begin: 'eager' }));
    wiretap.rewrite = () => left.resolve(run.unsubscribe());
    await left.promise;
    await tm.drain();
    expect(sent).to.eql(['BEGIN', 'ROLLBACK']);
    expect(run.seen).to.eql([]);
  });

  it('is not emitted when an eager BEGIN fails', async () => {
    const { tm, wiretap } = setUp();
    wiretap.rewrite = () => 'select 1/0';
    expect((await failure(tm.getTransaction({ begin: 'eager' }))).code).to.equal('22012');
  });

  it('is rolled back when commit() is unsubscribed before COMMIT is sent', async () => {
    const { tm, insert } = setUp();
    const { hang$, reached } = hang();
    const tx = await value(tm.getTransaction());
    tx.beforeCommit(() => concat(insert(1), hang$));
    const commit = watch(tm.commit(tx));
    await reached;
    commit.unsubscribe();
    await tm.drain();
    expect(await committed()).to.eql([]);
  });

  it('fails a commit() that rollback() overtakes', async () => {
    const { tm, insert } = setUp();
    const { hang$, reached } = hang();
    const tx = await value(tm.getTransaction());
    tx.beforeCommit(() => concat(insert(1), hang$));
    const failed = failure(tm.commit(tx));
    await reached;
    await value(tm.rollback(tx));
    expect((await failed).message).to.include('rollback()');
  });

  it('does nothing until commit() or rollback() is subscribed', async () => {
    const { tm } = setUp();
    const tx = await value(tm.getTransaction());
    const [commit$] = [tm.commit(tx), tm.rollback(tx)];
    expect(tx.isCompleted).to.equal(false);
    await value(commit$);
    expect(tx.isCompleted).to.equal(true);
  });

  for (const [first, second] of [
    ['commit', 'commit'],
    ['commit', 'rollback'],
    ['rollback', 'commit'],
  ]) {
    it(`refuses ${second} after ${first}`, async () => {
      const { tm } = setUp();
      const tx = await value(tm.getTransaction());
      await value(tm[first](tx));
      expect(await failure(tm[second](tx))).to.be.instanceOf(IllegalTransactionStateError);
    });
  }

  it("keeps a failed commit's error when the handler calls rollback()", async () => {
    const { tm, db } = setUp();
    const work$ = tm.getTransaction().pipe(
      concatMap((tx) =>
        concat(db.query('insert into deferred values (1), (1)'), tm.commit(tx)).pipe(
          catchError((error) => concat(tm.rollback(tx), Promise.reject(error))),
        ),
      ),
      ignoreElements(),
    );
    expect((await failure(work$)).code).to.equal('23505');
  });

  it('does not claim a rollback after an unknown outcome', async () => {
    const proxy = await startProxy();
    const { tm, insert } = setUp({ pool: proxy.pool });
    const tx = await value(tm.getTransaction());
    await value(insert(1).pipe(within(tx)));
    void proxy.on('COMMIT', 'drop-reply');
    const error = await failure(tm.commit(tx));
    expect(error).to.be.instanceOf(CommitOutcomeUnknownError);
    expect(await failure(tm.rollback(tx))).to.equal(error);
  });

  it('is the only kind that commit() takes, and only from its own manager', async () => {
    const [{ tm }, other] = [setUp(), setUp()];
    expect(await failure(tm.execute((tx) => tm.commit(tx)))).to.be.instanceOf(IllegalTransactionStateError);
    const tx = await value(tm.getTransaction());
    expect(await failure(other.tm.commit(tx))).to.be.instanceOf(IllegalTransactionStateError);
    expect(() => tm.commit({})).to.throw(TypeError, 'expected a Transaction');
    await value(tm.rollback(tx));
  });
});
