import { getEventListeners } from 'node:events';
import { expect } from 'chai';
import { catchError, concat, concatMap, EMPTY, interval, NEVER, Subject, takeUntil } from 'rxjs';
import { currentTransaction, transactional, TransactionTimeoutError } from '../../../lib';
import { setUp, SLEEP } from '../../support/fixture';
import { boom, deferred, failure, hang, ids, step, value, values, watch } from '../../support/observe';
import { backends, closeGate, committed, until, untilBlocked, untilSleeping } from '../../support/server';

/** Each phase gives work that stops there, a promise for that moment, and a way to let the server go on. */
const PHASES = {
  async 'the wait for the pool'({ pool, insert }) {
    const held = await Promise.all([pool.connect(), pool.connect()]);
    const reached = until('it queues', () => pool.waitingCount > 0);
    return { work$: insert(1), reached, free: () => held.forEach((client) => client.release()) };
  },
  async 'BEGIN and the statement that it travels with'({ db }) {
    const gate = await closeGate();
    return {
      work$: db.query(`insert into item select 1 from (${gate.pass}) as gate`),
      reached: untilBlocked(),
      free: gate.open,
    };
  },
  async 'a statement'({ db, insert }) {
    return { work$: concat(insert(1), db.query(SLEEP)), reached: untilSleeping() };
  },
  async 'a pause between statements'({ insert }) {
    const { hang$, reached } = hang();
    return { work$: concat(insert(1), hang$), reached };
  },
  async 'a use() callback'({ db, insert }) {
    return {
      work$: concat(
        insert(1),
        db.use((client) => client.query(SLEEP)),
      ),
      reached: untilSleeping(),
    };
  },
  async 'a beforeCommit hook'({ db, insert }) {
    const register$ = step(() => currentTransaction().beforeCommit(() => db.query(SLEEP)));
    return { work$: concat(insert(1), register$), reached: untilSleeping() };
  },
  async 'a beforeCompletion hook'({ insert }) {
    const { hang$, reached } = hang();
    return {
      work$: concat(
        insert(1),
        step(() => currentTransaction().beforeCompletion(() => hang$)),
      ),
      reached,
    };
  },
  async 'the wait for a statement that nobody awaits'({ db, insert }) {
    return {
      work$: concat(
        insert(1),
        step(() => watch(db.query(SLEEP))),
      ),
      reached: untilSleeping(),
    };
  },
  async COMMIT({ db, insert }) {
    const gate = await closeGate();
    return { work$: concat(insert(1), db.query(gate.atCommit)), reached: untilBlocked(), free: gate.open };
  },
};

describe('cancelling a scope', () => {
  for (const [phase, arrange] of Object.entries(PHASES)) {
    const rows = phase === 'COMMIT' ? [1] : [];
    const result = phase === 'COMMIT' ? 'lets it finish' : 'writes nothing';

    for (const inner of [undefined, 'REQUIRED', 'NESTED', 'REQUIRES_NEW'] as const) {
      it(`by unsubscribing during ${phase}${inner ? `, from around a ${inner} scope,` : ''} ${result}`, async () => {
        const fixture = setUp({ max: 2 });
        const { tm, counts } = fixture;
        const { work$, reached, free } = await arrange(fixture);
        const scoped$ = inner ? work$.pipe(transactional(tm, { propagation: inner })) : work$;
        const run = watch(scoped$.pipe(transactional(tm)));
        await reached;
        run.unsubscribe();
        await free?.();
        await tm.drain();
        expect(fixture.pool.idleCount).to.equal(fixture.pool.totalCount);
        expect(await backends("state <> 'idle'")).to.eql([]);
        expect(await committed()).to.eql(rows);
        expect(counts.destroyed).to.equal(phase === 'a use() callback' ? 1 : 0);
      });
    }

    it(`by a signal during ${phase} ${result}, and says so`, async () => {
      const fixture = setUp({ max: 2 });
      const { work$, reached, free } = await arrange(fixture);
      const controller = new AbortController();
      const run = watch(work$.pipe(transactional(fixture.tm, { signal: controller.signal })));
      await reached;
      controller.abort(boom);
      await free?.();
      expect((await run.ended).error).to.equal(phase === 'COMMIT' ? undefined : boom);
      expect(await committed()).to.eql(rows);
    });
  }

  // The hooks and the COMMIT of joined and nested scopes belong to the owner.
  for (const phase of Object.keys(PHASES).slice(0, 5)) {
    for (const [propagation, rows] of [
      ['REQUIRED', []],
      ['NESTED', [2]],
      ['REQUIRES_NEW', [2]],
    ] as const) {
      it(`that is ${propagation}, alone, during ${phase}, leaves ${rows.length} rows of the outer one`, async () => {
        const fixture = setUp({ max: 2 });
        const { tm, insert } = fixture;
        const { work$, reached, free } = await PHASES[phase](fixture);
        const leave = new Subject<void>();
        const inner$ = work$.pipe(transactional(tm, { propagation }), takeUntil(leave));
        const run = watch(concat(inner$, insert(2)).pipe(transactional(tm)));
        await reached;
        leave.next();
        await free?.();
        expect((await run.ended).completed).to.equal(rows.length > 0);
        expect(await committed()).to.eql(rows);
      });
    }
  }

  it('stops the autocommit statement of a scope with no transaction', async () => {
    const { tm, db } = setUp();
    const run = watch(db.query(SLEEP).pipe(transactional(tm, { propagation: 'NOT_SUPPORTED' })));
    await untilSleeping();
    run.unsubscribe();
    await tm.drain();
    expect(await backends("state <> 'idle'")).to.eql([]);
  });

  it('reaches an inner run() that it is not subscribed to', async () => {
    const { tm, db } = setUp();
    let inner;
    const run = watch(
      tm.execute(() => (inner = tm.run(() => value(db.query(SLEEP)), { propagation: 'NESTED' }))),
    );
    await untilSleeping();
    run.unsubscribe();
    expect((await failure(inner)).name).to.equal('AbortError');
  });
});

describe('timeout', () => {
  it('ends an endless source, with no rows', async () => {
    const { tm, insert } = setUp();
    const error = await failure(
      interval(1).pipe(concatMap(insert), transactional(tm, { timeout: 100, name: 'feed' })),
    );
    expect(error).to.be.instanceOf(TransactionTimeoutError);
    expect(error.message).to.include('"feed"').and.include('100 ms');
    expect(await committed()).to.eql([]);
  });

  it('includes the wait for a connection', async () => {
    const { tm, insert, pool } = setUp({ max: 1 });
    const held = await pool.connect();
    expect(await failure(insert(1).pipe(transactional(tm, { timeout: 10 })))).to.be.instanceOf(
      TransactionTimeoutError,
    );
    held.release();
  });

  it('holds even when synchronous work keeps its timer from firing', async () => {
    const { tm, insert } = setUp();
    const block$ = step(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 120));
    const work$ = concat(insert(1), block$).pipe(transactional(tm, { timeout: 100 }));
    expect(await failure(work$)).to.be.instanceOf(TransactionTimeoutError);
    expect(await committed()).to.eql([]);
  });

  it('of a NESTED scope cancels its statement and spares the transaction', async () => {
    const { tm, db, insert } = setUp();
    const inner$ = concat(insert(2), db.query(SLEEP)).pipe(
      transactional(tm, { propagation: 'NESTED', timeout: 50 }),
    );
    await values(concat(insert(1), inner$.pipe(catchError(() => EMPTY)), insert(3)).pipe(transactional(tm)));
    expect(await committed()).to.eql([1, 3]);
  });
});

describe('signal', () => {
  it('that is aborted already keeps the source from being subscribed', async () => {
    const { tm } = setUp();
    let ran = false;
    expect(await failure(tm.run(() => (ran = true), { signal: AbortSignal.abort(boom) }))).to.equal(boom);
    expect(ran).to.equal(false);
  });

  it('can be shared by many transactions, and keeps no listener after them', async () => {
    const { tm, insert } = setUp();
    const { signal } = new AbortController();
    await Promise.all(ids(50).map((id) => values(insert(id).pipe(transactional(tm, { signal })))));
    expect(getEventListeners(signal, 'abort')).to.eql([]);
  });

  it('of the transaction is aborted by a timeout or by unsubscribing, and not by an ordinary end', async () => {
    const { tm } = setUp();
    const signals: AbortSignal[] = [];
    const keeping = (source, options?) => tm.execute((tx) => (signals.push(tx.signal), source), options);
    const timeout = await failure(keeping(NEVER, { timeout: 1 }));
    watch(keeping(NEVER)).unsubscribe();
    await values(keeping(EMPTY));
    expect(signals.map(({ reason }) => reason?.name)).to.eql([timeout.name, 'AbortError', undefined]);
  });

  it("of the transaction does not run its listeners in the aborter's transaction", async () => {
    const { tm } = setUp();
    const heardIn = deferred<string>();
    const listen = (tx) =>
      tx.signal.addEventListener('abort', () => heardIn.resolve(currentTransaction().name));
    const run = watch(tm.execute((tx) => (listen(tx), NEVER), { name: 'listener' }));
    await tm.run(run.unsubscribe, { name: 'aborter' });
    expect(await heardIn.promise).to.equal('listener');
  });
});
