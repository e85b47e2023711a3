import { expect } from 'chai';
import { asapScheduler, concatMap, EMPTY, Observable, observeOn, of, share, Subject } from 'rxjs';
import { keepContext, transactional } from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, boom$, failure, values } from '../../support/observe';
import { committed } from '../../support/server';

describe('keepContext', () => {
  const feed = (hot: Subject<number>) => {
    hot.next(1);
    hot.complete();
  };

  it('keeps a listener out of the transaction that feeds it', async () => {
    const { tm, insert } = setUp();
    const hot = new Subject<number>();
    const listened = values(hot.pipe(concatMap(insert), keepContext(), share()));
    await failure(
      tm.run(async () => {
        feed(hot);
        await listened;
        throw boom;
      }),
    );
    expect(await committed()).to.eql([1]);
  });

  it('keeps a chain that an async function subscribes to in its transaction', async () => {
    const { tm, insert } = setUp();
    const hot = new Subject<number>();
    const run = tm.run(async () => {
      await values(hot.pipe(concatMap(insert), keepContext()));
      throw boom;
    });
    feed(hot);
    expect(await failure(run)).to.equal(boom);
    expect(await committed()).to.eql([]);
  });

  it('keeps the chains of two async functions apart on a shared scheduler', async () => {
    const { tm, insert } = setUp();
    const write = (id) => values(of(id).pipe(observeOn(asapScheduler), concatMap(insert), keepContext()));
    await Promise.all([
      failure(tm.run(() => write(1).then(() => Promise.reject(boom)))),
      tm.run(() => write(2)),
    ]);
    expect(await committed()).to.eql([2]);
  });

  it('bridges an operator that hides its subscription in a function', async () => {
    const { tm, insert } = setUp();
    const hot = new Subject<number>();
    const opaque = (source) =>
      new Observable((subscriber) => {
        const inner = source.subscribe({ complete: () => subscriber.error(boom) });
        return () => inner.unsubscribe();
      });
    const failed = failure(hot.pipe(concatMap(insert), keepContext(), opaque, transactional(tm)));
    feed(hot);
    await failed;
    expect(await committed()).to.eql([]);
  });

  it('changes nothing about the stream', async () => {
    expect(await values(of(1, 2).pipe(keepContext()))).to.eql([1, 2]);
    expect(await values(EMPTY.pipe(keepContext()))).to.eql([]);
    expect(await failure(boom$.pipe(keepContext()))).to.equal(boom);
    const hot = new Subject();
    hot.pipe(keepContext()).subscribe().unsubscribe();
    expect(hot.observed).to.equal(false);
  });
});
