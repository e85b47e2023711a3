import { execFile } from 'node:child_process';
import { expect } from 'chai';
import {
  asapScheduler,
  concatMap,
  connectable,
  defer,
  firstValueFrom,
  lastValueFrom,
  map,
  Observable,
  observeOn,
  of,
  share,
  Subject,
  switchMap,
  take,
} from 'rxjs';
import {
  currentTransaction,
  ReactiveTransactionManager,
  RoutingAdapter,
  Transactional,
  transactional,
  TransactionClosedError,
} from '../../../lib';
import { RecordingAdapter } from '../../../lib/testing';
import { watched } from '../../support/clean-up';
import { setUp } from '../../support/fixture';
import { boom, deferred, failure, value, watch } from '../../support/observe';
import { closeGate, committed, untilBlocked } from '../../support/server';

const FORMS = {
  firstValueFrom,
  lastValueFrom,
  forEach: (chain$) => chain$.forEach(() => undefined),
  toPromise: (chain$) => chain$.toPromise(),
  'subscribe with an observer': (chain$) =>
    new Promise((complete, error) => chain$.subscribe({ complete, error })),
  'subscribe with functions': (chain$) => new Promise((done, fail) => chain$.subscribe(null, fail, done)),
};

describe('a chain that is subscribed by hand inside a scope', () => {
  /** Emits from a transaction that rolls back once `until` has settled. */
  const emitFromDoomed = (tm, hot, id, until) =>
    failure(tm.run(async () => (hot.next(id), await until, Promise.reject(boom))));

  for (const [form, subscribe] of Object.entries(FORMS)) {
    it(`stays in it under ${form}, when another transaction emits and rolls back`, async () => {
      const { tm, insert } = setUp();
      const hot = new Subject<number>();
      const mine = tm.run(() => subscribe(hot.pipe(take(1), concatMap(insert))));
      await emitFromDoomed(tm, hot, 1, mine);
      await mine;
      expect(await committed()).to.eql([1]);
    });

    it(`rolls back with it under ${form}, when code outside any transaction emits`, async () => {
      const { tm, insert } = setUp();
      const hot = new Subject<number>();
      const mine = tm.run(() =>
        subscribe(hot.pipe(take(1), concatMap(insert))).then(() => Promise.reject(boom)),
      );
      hot.next(1);
      expect(await failure(mine)).to.equal(boom);
      expect(await committed()).to.eql([]);
    });
  }

  it("has its observer, its later inner chains and a plain operator's source there too", async () => {
    const { tm } = setUp();
    const [outer, inner] = [new Subject<void>(), new Subject<void>()];
    const here = () => currentTransaction()?.name;
    const opaque = (source) =>
      new Observable((subscriber) => void source.subscribe((v) => subscriber.next(v)));
    const chain$ = outer.pipe(switchMap(() => inner.pipe(map(here), opaque)));
    const mine = tm.run(() => new Promise((done) => chain$.subscribe((name) => done([name, here()]))), {
      name: 'mine',
    });
    await tm.run(() => (outer.next(), inner.next()), { name: 'other' });
    expect(await mine).to.eql(['mine', 'mine']);
  });

  it('is kept apart from another on a shared scheduler', async () => {
    const { tm, insert } = setUp();
    const write = (id) => lastValueFrom(of(id).pipe(observeOn(asapScheduler), concatMap(insert)));
    await Promise.all([
      failure(tm.run(() => write(1).then(() => Promise.reject(boom)))),
      tm.run(() => write(2)),
    ]);
    expect(await committed()).to.eql([2]);
  });

  it('autocommits if that scope does, whoever emits', async () => {
    const { tm, insert } = setUp();
    const hot = new Subject<number>();
    const mine = tm.run(() => firstValueFrom(hot.pipe(concatMap(insert))), { propagation: 'NOT_SUPPORTED' });
    await emitFromDoomed(tm, hot, 1, mine);
    expect(await committed()).to.eql([1]);
  });

  it('stays in the scope of a decorated method that is not async', async () => {
    const { tm, insert } = setUp();
    const hot = new Subject<number>();
    const descriptor = { value: () => firstValueFrom(hot.pipe(concatMap(insert))) };
    Transactional(tm)({}, 'method', descriptor);
    const mine = descriptor.value();
    await emitFromDoomed(tm, hot, 1, mine);
    expect(await committed()).to.eql([1]);
  });

  it('goes on in the transaction around a joined scope that has ended', async () => {
    const { tm, insert } = setUp();
    const [hot, listening] = [new Subject<number>(), deferred()];
    const mine = tm.run(async () => {
      const { first } = await tm.run(() => ({ first: firstValueFrom(hot.pipe(concatMap(insert))) }));
      listening.resolve();
      await first;
    });
    await listening.promise;
    await emitFromDoomed(tm, hot, 1, mine);
    expect(await committed()).to.eql([1]);
  });

  it('follows its emitter once the scope has committed', async () => {
    const { tm, insert } = setUp();
    const [hot, written] = [new Subject<number>(), new Subject<number>()];
    await tm.run(() => void hot.pipe(concatMap(insert)).subscribe(written));
    await emitFromDoomed(tm, hot, 1, firstValueFrom(written));
    await tm.run(() => (hot.next(2), firstValueFrom(written)));
    hot.next(3);
    await firstValueFrom(written);
    expect(await committed()).to.eql([2, 3]);
  });

  it('loses no event while the COMMIT is on its way', async () => {
    const { tm, db, insert } = setUp();
    const [hot, written] = [new Subject<number>(), new Subject<number>()];
    const gate = await closeGate();
    const mine = tm.run(
      () => (hot.pipe(concatMap(insert)).subscribe(written), value(db.query(gate.atCommit))),
    );
    await untilBlocked();
    hot.next(1);
    await firstValueFrom(written).finally(gate.open);
    await mine;
    expect(await committed()).to.eql([1]);
  });

  for (const when of ['before', 'after']) {
    it(`has its statements refused if it was subscribed ${when} the scope rolled back`, async () => {
      const { tm, insert } = setUp();
      const [hot, rolledBack, listener] = [
        new Subject<number>(),
        deferred(),
        deferred<ReturnType<typeof watch>>(),
      ];
      const listen = () => listener.resolve(watch(hot.pipe(concatMap(insert))));
      await failure(
        tm.run(() => {
          if (when === 'before') listen();
          else void rolledBack.promise.then(listen);
          throw boom;
        }),
      );
      rolledBack.resolve();
      const { ended } = await listener.promise;
      await tm.run(() => hot.next(1));
      expect((await ended).error).to.be.instanceOf(TransactionClosedError);
      expect(await committed()).to.eql([]);
    });
  }

  for (const [title, multicast] of Object.entries({
    'share()': (hot) => hot.pipe(share({ resetOnRefCountZero: false })),
    'defer() and share()': (hot) => defer(() => hot).pipe(share({ resetOnRefCountZero: false })),
    'a plain observer and share()': (hot) =>
      new Observable((subscriber) => void hot.subscribe((id) => subscriber.next(id))).pipe(
        share({ resetOnRefCountZero: false }),
      ),
    'connectable()': (hot) => connectable(hot),
  })) {
    it(`does not take over the source of ${title}, which serves others too`, async () => {
      const { tm, insert } = setUp();
      const hot = new Subject<number>();
      const shared$ = multicast(hot);
      await failure(
        tm.run(() => (shared$.subscribe().unsubscribe(), shared$.connect?.(), Promise.reject(boom))),
      );
      const written = firstValueFrom(shared$.pipe(concatMap(insert)));
      hot.next(1);
      await written;
      expect(await committed()).to.eql([1]);
    });
  }

  it('lives on if an event waits in it while the scope commits', async () => {
    const { tm, insert } = setUp();
    const [hot, finish] = [new Subject<number>(), deferred()];
    let listener;
    const mine = tm.run(() => ((listener = watch(hot.pipe(concatMap(insert)))), finish.promise));
    hot.next(1);
    hot.next(2);
    hot.complete();
    finish.resolve();
    await mine;
    expect((await listener.ended).completed).to.equal(true);
    expect(await committed()).to.eql([1, 2]);
  });

  it('does not wait behind the use() callback that feeds it and waits for it', async () => {
    const { tm, db, insert } = setUp();
    const hot = new Subject<number>();
    await tm.run(() => {
      const done = lastValueFrom(hot.pipe(concatMap(insert)));
      return value(db.use(() => (hot.next(1), hot.next(2), hot.complete(), done)));
    });
    expect(await committed()).to.eql([1, 2]);
  });

  for (const inner of ['a method that returned a plain value', "another adapter's scope"]) {
    it(`stays in the open scope around ${inner}`, async () => {
      const { tm, insert } = setUp();
      const [hot, listening] = [new Subject<number>(), deferred()];
      const descriptor = { value: () => ({ first: firstValueFrom(hot.pipe(concatMap(insert))) }) };
      if (inner.includes('method')) Transactional(tm)({}, 'method', descriptor);
      const mine = tm.run(async () => {
        const { first } = inner.includes('method')
          ? descriptor.value()
          : await setUp().tm.run(descriptor.value);
        listening.resolve();
        await first;
      });
      await listening.promise;
      await emitFromDoomed(tm, hot, 1, mine);
      expect(await committed()).to.eql([1]);
    });
  }

  it('is free of an outer rollback if it was subscribed in a scope that suspended that transaction', async () => {
    const { tm, insert } = setUp();
    const hot = new Subject<number>();
    let written;
    const listen = () => void (written = firstValueFrom(hot.pipe(concatMap(insert))));
    await failure(
      tm.run(() => tm.run(listen, { propagation: 'NOT_SUPPORTED' }).then(() => Promise.reject(boom))),
    );
    hot.next(1);
    await written;
    expect(await committed()).to.eql([1]);
  });

  it("opens a new transaction with the emitter's routing key after a rollback", async () => {
    const [a, b] = [new RecordingAdapter(), new RecordingAdapter()];
    const db = new RoutingAdapter({ targets: { a, b } });
    const tm = watched(new ReactiveTransactionManager(db));
    const hot = new Subject<void>();
    const write$ = db.query('write').pipe(transactional(tm, { propagation: 'REQUIRES_NEW' }));
    let written;
    const listen = () => (
      (written = firstValueFrom(hot.pipe(concatMap(() => write$)))),
      Promise.reject(boom)
    );
    await failure(db.runWithKey('a', () => tm.run(listen)));
    await db.runWithKey('b', () => (hot.next(), written));
    expect([a.log, b.log]).to.eql([[], ['BEGIN', 'write', 'COMMIT']]);
  });

  it('follows its emitter under a manager that has opted out', async () => {
    const tm = watched(new ReactiveTransactionManager(setUp().db, { adoptSubscriptions: false }));
    const hot = new Subject<void>();
    const mine = tm.run(() => firstValueFrom(hot.pipe(map(() => currentTransaction()?.name))), {
      name: 'mine',
    });
    await tm.run(() => hot.next(), { name: 'other' });
    expect(await mine).to.equal('other');
  });
});

describe('the wrapper on subscribe()', () => {
  it('comes with the first manager that has not opted out, and only once', async () => {
    const script = `
      const { Observable } = require('rxjs');
      const original = Observable.prototype.subscribe;
      const { ReactiveTransactionManager } = require('./lib');
      const seen = [false, undefined, true].map((adoptSubscriptions) => {
        new ReactiveTransactionManager({ connect() {}, isolationLevels: [] }, { adoptSubscriptions });
        return Observable.prototype.subscribe;
      });
      console.log([original, ...seen].map((each, _, all) => all.indexOf(each)).join())`;
    const output = await new Promise((done) =>
      execFile(process.execPath, ['--require', 'tsx/cjs', '-e', script], (_, out) => done(out)),
    );
    expect(output).to.equal('0,0,2,2\n');
  });
});
