import { AsyncLocalStorage } from 'node:async_hooks';
import { expect } from 'chai';
import {
  catchError,
  concat,
  concatMap,
  EMPTY,
  finalize,
  firstValueFrom,
  forkJoin,
  from,
  ignoreElements,
  map,
  merge,
  NEVER,
  of,
  range,
  retry,
  Subject,
  take,
  tap,
} from 'rxjs';
import { BufferLimitError, currentTransaction, transactional } from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, boom$, deferred, failure, hang, ids, step, value, values, watch } from '../../support/observe';
import { committed, look } from '../../support/server';

describe('transactional', () => {
  it('commits on completion', async () => {
    const { tm, insert, sent } = setUp();
    expect(await values(concat(insert(1), insert(2)).pipe(transactional(tm)))).to.eql([1, 2]);
    expect(await committed()).to.eql([1, 2]);
    expect(sent.map((text) => text.split(' ')[0])).to.eql(['BEGIN', 'insert', 'insert', 'COMMIT']);
  });

  it('rolls back on an error and passes on the same object', async () => {
    const { tm, insert } = setUp();
    expect(await failure(concat(insert(1), boom$).pipe(transactional(tm)))).to.equal(boom);
    expect(await committed()).to.eql([]);
  });

  for (const thrown of [undefined, null, 'text']) {
    it(`rolls back when ${thrown} is thrown`, async () => {
      const { tm, insert } = setUp();
      const work$ = insert(1).pipe(concatMap(() => Promise.reject(thrown)));
      expect(await failure(work$.pipe(transactional(tm, { retry: 1 })))).to.equal(thrown);
      expect(await committed()).to.eql([]);
    });
  }

  it('writes nothing when unsubscribed between two inserts', async () => {
    const { tm, insert } = setUp();
    const { hang$, reached } = hang();
    const run = watch(concat(insert(1), hang$, insert(2)).pipe(transactional(tm)));
    await reached;
    run.unsubscribe();
    await tm.drain();
    expect(await committed()).to.eql([]);
    expect(run.seen).to.eql([]);
  });

  it('does nothing before subscription, and gives each subscription its own transaction', async () => {
    const { tm, xid$, counts } = setUp();
    const work$ = xid$.pipe(transactional(tm));
    await new Promise(setImmediate);
    expect(counts.acquired).to.equal(0);
    const [first, second] = await value(forkJoin([work$, work$]));
    expect(first).to.not.equal(second);
  });

  it('takes no connection for 1,000 transactions that run no statement', async () => {
    const { tm, pool } = setUp();
    const all = await values(range(1, 1000).pipe(concatMap((n) => of(n).pipe(transactional(tm)))));
    expect(all).to.eql(ids(1000));
    expect(pool.totalCount).to.equal(0);
  });

  it('passes on an empty source, a synchronous error, and the unsubscription of a silent source', async () => {
    const { tm } = setUp();
    expect(await values(EMPTY.pipe(transactional(tm)))).to.eql([]);
    expect(await failure(boom$.pipe(transactional(tm)))).to.equal(boom);
    let finalized = false;
    const silent$ = NEVER.pipe(finalize(() => (finalized = true)));
    watch(silent$.pipe(transactional(tm))).unsubscribe();
    expect(finalized).to.equal(true);
  });

  for (const begin of ['lazy', 'eager'] as const) {
    it(`loses nothing that a hot source emits right after subscription, when begin is ${begin}`, async () => {
      const { tm, insert } = setUp();
      const hot = new Subject<number>();
      const done = values(hot.pipe(concatMap(insert), transactional(tm, { begin })));
      ids(3).forEach((id) => hot.next(id));
      hot.complete();
      await done;
      expect(await committed()).to.eql([1, 2, 3]);
    });
  }

  it("begins with no statement when begin is 'eager'", async () => {
    const { tm, sent } = setUp();
    await values(of(1).pipe(transactional(tm, { begin: 'eager' })));
    expect(sent).to.eql(['BEGIN', 'COMMIT']);
  });

  it('keeps 100 concurrent transactions apart on one connection', async () => {
    const { tm, xid$ } = setUp({ max: 1 });
    const seen = await Promise.all(
      ids(100).map(() => values(concat(xid$, merge(xid$, xid$)).pipe(transactional(tm)))),
    );
    for (const own of seen) expect(own).to.eql([own[0], own[0], own[0]]);
    expect(new Set(seen.flat()).size).to.equal(100);
  });

  it('rolls back both managers of a forkJoin when one branch fails', async () => {
    const [a, b] = [setUp(), setUp()];
    const { hang$, reached } = hang();
    const both$ = forkJoin([
      concat(a.insert(1), hang$).pipe(transactional(a.tm)),
      concat(b.insert(2), reached, boom$).pipe(transactional(b.tm)),
    ]);
    expect(await failure(both$)).to.equal(boom);
    await a.tm.drain();
    expect(await committed()).to.eql([]);
  });

  it('rolls back two managers that are stacked around one failing forkJoin', async () => {
    const [a, b] = [setUp(), setUp()];
    const work$ = concat(forkJoin([a.insert(1), b.insert(2)]), boom$);
    expect(await failure(work$.pipe(transactional(a.tm), transactional(b.tm)))).to.equal(boom);
    expect(await committed()).to.eql([]);
  });

  it('drops what take() left behind before it commits', async () => {
    const { tm, insert } = setUp();
    await values(merge(insert(1), insert(2), insert(3)).pipe(take(1), transactional(tm)));
    expect(await committed()).to.eql([1]);
  });

  it('rolls back when a finalizer of the source throws', async () => {
    const { tm, insert } = setUp();
    const throwing = finalize(() => {
      throw boom;
    });
    const error = await failure(insert(1).pipe(throwing, transactional(tm)));
    expect(error.errors).to.eql([boom]);
    expect(await committed()).to.eql([]);
  });

  describe('emission', () => {
    it('has committed and released by the time firstValueFrom resolves', async () => {
      const { tm, insert, pool } = setUp();
      await firstValueFrom(concat(insert(1), insert(2)).pipe(transactional(tm)));
      expect(pool.idleCount).to.equal(1);
      expect(await committed()).to.eql([1, 2]);
    });

    it('has released by the time the subscriber hears of an error', async () => {
      const { tm, insert, pool } = setUp();
      const idle$ = concat(insert(1), boom$).pipe(
        transactional(tm),
        catchError(() => of(pool.idleCount)),
      );
      expect(await values(idle$)).to.eql([1]);
    });

    it('emits nothing and runs no afterCommit hook when a deferred constraint fails', async () => {
      const { tm, db, counts } = setUp();
      const heard: string[] = [];
      const error = await failure(
        tm.execute((tx) => {
          tx.afterCommit(() => heard.push('afterCommit'));
          tx.afterCompletion((outcome) => heard.push(outcome));
          return db.query('insert into deferred values (1), (1)');
        }),
      );
      expect(error.code).to.equal('23505');
      expect(heard).to.eql(['rolled-back']);
      expect(await look('select from deferred')).to.eql([]);
      expect(counts.destroyed).to.equal(0);
    });

    it("gives RxJS's retry a fresh transaction and none of the failed one's values", async () => {
      const { tm, insert } = setUp();
      let attempts = 0;
      const work$ = tm.execute(() => concat(insert(1), attempts++ === 0 ? boom$ : EMPTY));
      expect(await values(work$.pipe(retry(1)))).to.eql([1]);
      expect(await committed()).to.eql([1]);
    });

    it('holds exactly maxBuffered values, and rolls back on one more', async () => {
      const { tm, insert } = setUp();
      const limited = transactional(tm, { maxBuffered: 2 });
      await values(concat(insert(1), insert(2)).pipe(limited));
      const error = await failure(concat(insert(3), insert(4), insert(5)).pipe(limited));
      expect(error).to.be.instanceOf(BufferLimitError);
      expect(error.message).to.include('maxBuffered').and.include("emit: 'immediately'");
      expect(await committed()).to.eql([1, 2]);
    });

    it('stops an endless synchronous source at 100,000 values', async () => {
      const { tm } = setUp();
      let count = 0;
      const counted$ = range(0, Infinity).pipe(tap(() => count++));
      expect(await failure(counted$.pipe(transactional(tm)))).to.be.instanceOf(BufferLimitError);
      expect(count).to.equal(100_001);
    });

    it("lets values through before the commit, and only completes after it, with 'immediately'", async () => {
      const { tm, insert } = setUp();
      const [inserted, goOn] = [deferred(), deferred()];
      const work$ = concat(insert(1), step(inserted.resolve), from(goOn.promise).pipe(ignoreElements()));
      const run = watch(work$.pipe(transactional(tm, { emit: 'immediately', maxBuffered: 0 })));
      await inserted.promise;
      expect([run.seen, await committed()]).to.eql([[1], []]);
      goOn.resolve();
      await run.ended;
      expect(await committed()).to.eql([1]);
    });

    it("rolls back when take(1) leaves a scope that emits 'immediately'", async () => {
      const { tm, insert } = setUp();
      await values(insert(1).pipe(transactional(tm, { emit: 'immediately' }), take(1)));
      await tm.drain();
      expect(await committed()).to.eql([]);
    });
  });

  describe('the context downstream', () => {
    for (const emit of ['after-commit', 'immediately'] as const) {
      it(`is outside the transaction for values, errors and completion, with '${emit}'`, async () => {
        const { tm, insert } = setUp();
        const seen: unknown[] = [];
        const note = () => seen.push(currentTransaction());
        const noting = tap({ next: note, error: note, complete: note });
        await values(insert(1).pipe(transactional(tm, { emit }), noting));
        await failure(boom$.pipe(transactional(tm, { emit }), noting));
        expect(seen).to.eql([undefined, undefined, undefined]);
      });
    }

    it('is the outer scope after an inner one', async () => {
      const { tm, insert } = setUp();
      const name$ = insert(1).pipe(
        transactional(tm, { name: 'inner', propagation: 'REQUIRES_NEW' }),
        map(() => currentTransaction()?.name),
        transactional(tm, { name: 'outer' }),
      );
      expect(await value(name$)).to.equal('outer');
    });

    it("keeps the app's own AsyncLocalStorage when transactions share a connection", async () => {
      const { tm, xid$ } = setUp({ max: 1 });
      const request = new AsyncLocalStorage<number>();
      const noting = map((before) => [before, request.getStore()].flat());
      const work$ = merge(xid$, xid$).pipe(
        map(() => request.getStore()),
        transactional(tm),
        noting,
      );
      const seen = await Promise.all(ids(3).map((id) => request.run(id, () => values(work$))));
      expect(seen.map((own) => own.flat())).to.eql(ids(3).map((id) => [id, id, id, id]));
    });
  });
});
