import { AsyncLocalStorage } from 'node:async_hooks';
import { expect } from 'chai';
import { concat, concatMap, filter, ignoreElements, of, Subject, tap } from 'rxjs';
import {
  CommitOutcomeUnknownError,
  currentTransaction,
  IllegalTransactionStateError,
  keepContext,
  transactional,
  whenCommitted,
  whenRolledBack,
  withTransactions,
} from '../../../lib';
import { RecordingAdapter } from '../../../lib/testing';
import { manage } from '../../support/clean-up';
import { setUp } from '../../support/fixture';
import { boom, boom$, deferred, failure, ids, step, value, values, watch } from '../../support/observe';
import { committed } from '../../support/server';

function listen() {
  const events = new Subject<unknown>();
  const emit = (event) => events.next(event);
  const [kept, undone] = [watch(events.pipe(whenCommitted())), watch(events.pipe(whenRolledBack()))];
  return { events, emit, kept, undone, heard: () => ({ kept: kept.seen, undone: undone.seen }) };
}

function recording() {
  const db = new RecordingAdapter();
  return { db, ...manage(db), ...listen() };
}

const fail = () => Promise.reject(boom);
const RETRY = { retry: { count: 2, delay: 0, when: () => true } };

describe('whenCommitted and whenRolledBack', () => {
  it('pass a value on when another connection can see its row, outside the transaction', async () => {
    const { tm, insert } = setUp();
    const events = new Subject<number>();
    const seen = values(
      events.pipe(
        whenCommitted(),
        concatMap(async (id) => [id, currentTransaction(), await committed()]),
      ),
    );
    const work = (id) => insert(id).pipe(tap(() => events.next(id)));
    await failure(concat(work(1), boom$).pipe(transactional(tm)));
    await value(work(2).pipe(transactional(tm)));
    events.complete();
    expect(await seen).to.eql([[2, undefined, [2]]]);
  });

  it('hold values until the end, and deliver them in order before the result', async () => {
    const { tm, emit, heard } = recording();
    const work = async (...events) => {
      const before = structuredClone(heard());
      emit(events[0]);
      await tm.run(() => emit(events[1]));
      await tm.run(() => emit(events[2]), { propagation: 'NESTED' });
      currentTransaction().beforeCompletion(() => emit(events[3]));
      expect(heard()).to.eql(before);
    };
    await tm.run(() => work(1, 2, 3, 4));
    expect(await failure(tm.run(() => work(5, 6, 7, 8).then(fail)))).to.equal(boom);
    expect(heard()).to.eql({ kept: [1, 2, 3, 4], undone: [5, 6, 7, 8] });
  });

  it('take a value with no transaction for committed, at once', async () => {
    const { tm, emit, heard } = recording();
    emit(1);
    expect(heard()).to.eql({ kept: [1], undone: [] });
    await failure(tm.run(() => tm.run(() => emit(2), { propagation: 'NOT_SUPPORTED' }).then(fail)));
    expect(heard()).to.eql({ kept: [1, 2], undone: [] });
  });

  it("count a savepoint's rollback for its values, and REQUIRES_NEW by itself", async () => {
    const { tm, emit, heard } = recording();
    const nested = (work) => tm.run(work, { propagation: 'NESTED' });
    await tm.run(async () => {
      await failure(nested(() => nested(() => emit(1)).then(fail)));
      emit(2);
      await tm.run(() => emit(3), { propagation: 'REQUIRES_NEW' });
      expect(heard()).to.eql({ kept: [3], undone: [] });
    });
    expect(heard()).to.eql({ kept: [3, 2], undone: [1] });
  });

  it('keep the values of interleaved transactions apart', async () => {
    const { tm, db, emit, heard } = recording();
    const work = async (id) => {
      emit(id);
      await value(db.query('write'));
      if (id % 2) throw boom;
    };
    await Promise.allSettled(ids(6).map((id) => tm.run(() => work(id))));
    expect(heard().kept).to.have.members([2, 4, 6]);
    expect(heard().undone).to.have.members([1, 3, 5]);
  });

  it('drop the values of an attempt that is retried', async () => {
    const { tm, emit, heard } = recording();
    await tm.run(({ attempt }) => (emit(`a${attempt}`), attempt < 2 && fail()), RETRY);
    await failure(tm.run(({ attempt }) => (emit(`b${attempt}`), fail()), RETRY));
    await failure(tm.run(() => (emit('c'), emit('d'), fail()), { retry: 3 }));
    expect(heard()).to.eql({ kept: ['a2'], undone: ['b3', 'c', 'd'] });
  });

  it('count an attempt as rolled back if its retry is called off', async () => {
    const { tm, emit, heard } = recording();
    for (const how of ['unsubscribed', 'aborted']) {
      const [paused, abort] = [deferred(), new AbortController()];
      const retry = { count: 1, when: () => true, delay: () => (paused.resolve(), 60_000) };
      const work$ = concat(
        step(() => emit(how)),
        boom$,
      );
      const run = watch(work$.pipe(transactional(tm, { retry, signal: abort.signal })));
      await paused.promise;
      if (how === 'aborted') abort.abort();
      else run.unsubscribe();
      await tm.drain();
    }
    expect(heard()).to.eql({ kept: [], undone: ['unsubscribed', 'aborted'] });
  });

  it('pass nothing on after an unknown outcome, and report that once', async () => {
    const { tm, db, reported, events, emit, heard, kept } = recording();
    db.failCommit(boom, { outcome: 'unknown' });
    const error = await failure(
      tm.run(() => (emit(1), emit(2), events.complete(), value(db.query('write')))),
    );
    expect(error).to.be.instanceOf(CommitOutcomeUnknownError);
    expect(await kept.ended).to.eql({ completed: true });
    expect(heard()).to.eql({ kept: [], undone: [] });
    expect(reported.splice(0)).to.eql([{ error, during: 'the delivery of events, which no listener got' }]);
  });

  it("give a transactional listener a transaction of its own, whose failure is not the publisher's", async () => {
    const { tm, insert } = setUp();
    const events = new Subject<number>();
    const handle = (id) => concat(insert(id), boom$).pipe(transactional(tm));
    const failed = failure(events.pipe(whenCommitted(), concatMap(handle)));
    await value(
      concat(
        insert(1),
        step(() => events.next(2)),
      ).pipe(transactional(tm)),
    );
    expect([await failed, await committed()]).to.eql([boom, [1]]);
  });

  it('go by the innermost of several managers, once the transactions of all have ended', async () => {
    const { tm: inner, emit, heard } = recording();
    const { tm: outer } = manage(new RecordingAdapter());
    await outer.run(async () => {
      await inner.run(() => emit(1));
      await failure(inner.run(() => (emit(2), fail())));
      expect(heard()).to.eql({ kept: [], undone: [] });
    });
    await failure(outer.run(() => inner.run(() => emit(3)).then(fail)));
    await failure(outer.run(({ attempt }) => inner.run(() => (emit(attempt * 10), fail())), RETRY));
    expect(heard()).to.eql({ kept: [1, 3], undone: [2, 30] });
  });

  it('let a value that comes after its transaction has ended follow that', async () => {
    const { tm, emit, heard } = recording();
    const later = deferred();
    const emitLater = (event) => void later.promise.then(() => emit(event));
    await tm.run(() => emitLater(1));
    await failure(tm.run(() => (emitLater(2), fail())));
    await tm.run(({ attempt }) => attempt < 2 && (emitLater(3), fail()), RETRY);
    later.resolve();
    await later.promise;
    await tm.drain();
    expect(heard()).to.eql({ kept: [1], undone: [2] });
  });

  it("see the emitter's transaction from a chain that has a context of its own", async () => {
    const { tm, events, emit } = recording();
    const odd$ = events.pipe(
      filter((id: number) => id % 2 === 1),
      whenCommitted(),
    );
    const pinned = watch(odd$.pipe(keepContext()));
    const inOther = values(odd$.pipe(transactional(tm)));
    const adopted = await tm.run(() => watch(odd$));
    await failure(tm.run(() => (emit(1), fail())));
    await tm.run(() => emit(3));
    emit(5);
    events.complete();
    expect([pinned.seen, await inOther, adopted.seen]).to.eql([
      [3, 5],
      [3, 5],
      [3, 5],
    ]);
  });

  it('take a value that such a chain emits itself for one of its own transaction', async () => {
    const { tm, emit, heard } = recording();
    const commands = new Subject<number>();
    const failed = failure(commands.pipe(tap(emit), ignoreElements(), transactional(tm)));
    await tm.run(() => commands.next(1));
    commands.error(boom);
    await failed;
    expect(heard()).to.eql({ kept: [], undone: [1] });
  });

  it('can be subscribed by hand in the transaction whose values they get', async () => {
    const { tm } = recording();
    const { seen, ended } = await tm.run(() => watch(of(1, 2).pipe(whenCommitted())));
    expect([seen, await ended]).to.eql([[1, 2], { completed: true }]);
  });

  it('refuse to stand before the transactional() that they would wait for', async () => {
    const { tm, db } = recording();
    const error = await failure(db.query('write').pipe(whenCommitted(), transactional(tm)));
    expect(error)
      .to.be.instanceOf(IllegalTransactionStateError)
      .with.property('message')
      .include('whenCommitted()');
    expect(db.committed).to.eql([]);
  });

  it("hold the source's error back behind the values, and stop at an unsubscription", async () => {
    const { tm, events, emit, kept } = recording();
    const leaving = watch(events.pipe(whenCommitted()));
    await tm.run(() => (emit(1), leaving.unsubscribe(), events.error(boom)));
    expect([kept.seen, await kept.ended, leaving.seen]).to.eql([[1], { completed: false, error: boom }, []]);
  });

  it('deliver with the AsyncLocalStorage values that the emitter had', async () => {
    const { tm, events, emit } = recording();
    const [tenant, seen] = [new AsyncLocalStorage(), []];
    events.pipe(whenCommitted()).subscribe(() => seen.push(tenant.getStore()));
    const ending = new Subject<never>();
    const work$ = concat(
      step(() => emit(1)),
      ending,
    ).pipe(transactional(tm));
    const done = tenant.run('mine', () => values(work$));
    tenant.run('other', () => ending.complete());
    await done;
    expect(seen).to.eql(['mine']);
  });

  it('follow a decorated method that emits before it returns, and outlive one that is refused', async () => {
    const { tm, emit, heard } = recording();
    const methods = { good: () => emit(1), bad: () => (emit(2), boom$), refused: () => (emit(3), of(0)) };
    const service = withTransactions(methods, tm, { '*': {}, refused: { propagation: 'MANDATORY' } });
    expect(await failure(service.refused())).to.be.instanceOf(IllegalTransactionStateError);
    service.good();
    await failure(service.bad());
    await tm.drain();
    expect(heard()).to.eql({ kept: [1], undone: [2] });
  });

  it('follow a manual transaction', async () => {
    const { tm, emit, heard } = recording();
    const transaction = await value(tm.getTransaction().pipe(tap(() => emit(1))));
    expect(heard().undone).to.eql([]);
    await value(tm.rollback(transaction));
    expect(heard()).to.eql({ kept: [], undone: [1] });
  });

  it('refuse arguments, as when the parentheses are left out', () => {
    expect(() => of(1).pipe(whenCommitted as never)).to.throw(TypeError, 'pipe(whenCommitted())');
    expect(() => of(1).pipe(whenRolledBack as never)).to.throw(TypeError, 'pipe(whenRolledBack())');
  });
});
