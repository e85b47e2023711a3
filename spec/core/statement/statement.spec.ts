import { expect } from 'chai';
import { concat, finalize, from, map, merge, mergeMap, Subject, switchMap, tap } from 'rxjs';
import {
  currentTransaction,
  IllegalTransactionStateError,
  TransactionClosedError,
  transactional,
  UnexpectedRollbackError,
} from '../../../lib';
import { setUp, SLEEP } from '../../support/fixture';
import { boom, deferred, failure, ids, value, values, watch } from '../../support/observe';
import { closeGate, committed, until, untilBlocked, untilSleeping } from '../../support/server';

describe('a statement', () => {
  it('is cold, and autocommits outside a transaction once its connection is back', async () => {
    const { insert, pool, sent } = setUp();
    const insert$ = insert(1);
    expect(pool.totalCount).to.equal(0);
    expect(await values(insert$.pipe(map(() => pool.idleCount)))).to.eql([1]);
    expect(sent).to.have.length(1);
    expect(await committed()).to.eql([1]);
  });

  it('is refused outside a transaction with requireTransaction', async () => {
    const { tm, db, insert } = setUp({ adapter: { requireTransaction: true } });
    const suspended$ = insert(1).pipe(transactional(tm, { propagation: 'NOT_SUPPORTED' }));
    for (const refused$ of [insert(1), suspended$, db.use(() => 1), db.readBatches('select', () => 1)]) {
      expect(await failure(refused$)).to.be.instanceOf(IllegalTransactionStateError);
    }
    await values(insert(2).pipe(transactional(tm)));
    expect(await committed()).to.eql([2]);
  });

  it('belongs to the transaction that subscribes, not the one that built it', async () => {
    const { tm, insert } = setUp();
    const { insert$ } = await tm.run(() => ({ insert$: insert(1) }));
    await values(insert$);
    expect(await committed()).to.eql([1]);
  });

  it('replies in the context of its subscriber', async () => {
    const { tm, db } = setUp({ max: 1 });
    const name$ = (name) =>
      tm.run(() => value(db.query('select').pipe(map(() => currentTransaction()?.name))), { name });
    expect(await Promise.all([name$('a'), name$('b')])).to.eql(['a', 'b']);
  });

  for (const ending of ['commit', 'rollback']) {
    it(`from a timer that outlives the ${ending} is refused, and nothing is sent`, async () => {
      const { tm, insert, sent } = setUp();
      const [ended, late] = [deferred(), deferred<unknown>()];
      const run = tm.run(async (tx) => {
        await value(insert(1));
        setTimeout(() => ended.promise.then(() => late.resolve(failure(insert(2)))));
        if (ending === 'rollback') tx.setRollbackOnly();
      });
      await run.then(ended.resolve);
      expect(await late.promise).to.be.instanceOf(TransactionClosedError);
      expect(sent.at(-1)).to.equal(ending.toUpperCase());
    });
  }

  it('runs alone on its connection, in the order issued', async () => {
    const { tm, db, wiretap } = setUp();
    const events: string[] = [];
    wiretap.rewrite = (text) => void events.push(`sent ${text}`);
    const select = (n) => db.query(`select ${n}`).pipe(tap(() => events.push(`got ${n}`)));
    await values(from(ids(20)).pipe(mergeMap(select), transactional(tm)));
    expect(events.slice(1, -1)).to.eql(ids(20).flatMap((n) => [`sent select ${n}`, `got ${n}`]));
  });

  it('does not run after one of ten merged inserts has failed', async () => {
    const { tm, insert, sent } = setUp();
    const error = await failure(
      from([1, 2, 3, 1, 5, 6, 7, 8, 9, 10]).pipe(mergeMap(insert), transactional(tm)),
    );
    expect(error.code).to.equal('23505');
    expect(sent).to.have.length(6);
    expect(sent.at(-1)).to.equal('ROLLBACK');
    expect(await committed()).to.eql([]);
  });

  it('is rejected, running or unsent, when the transaction ends badly around it', async () => {
    const { tm, db, insert, sent } = setUp();
    let pending;
    await failure(
      tm.run(async () => {
        pending = Promise.all([failure(db.query(SLEEP)), failure(insert(1))]);
        await untilSleeping();
        throw boom;
      }),
    );
    for (const error of await pending) {
      expect(error).to.be.instanceOf(TransactionClosedError);
      expect(error.cause).to.equal(boom);
    }
    expect(sent).to.eql(['BEGIN', SLEEP, 'ROLLBACK']);
  });

  it('is dropped by switchMap if unsent, finishes if sent, and leaves the transaction usable', async () => {
    const { tm, db, insert } = setUp();
    const gate = await closeGate();
    const statements = new Subject<never>();
    const done = values(
      statements.pipe(
        switchMap((next$) => next$),
        transactional(tm),
      ),
    );
    statements.next(db.query(`insert into item select 1 from (${gate.pass}) passed`));
    await untilBlocked();
    statements.next(insert(2));
    statements.next(insert(3));
    statements.complete();
    await gate.open();
    expect(await done).to.eql([3]);
    expect(await committed()).to.eql([1, 3]);
  });

  it('that was dropped while the pool was busy does not hold up the commit', async () => {
    const { tm, insert, pool } = setUp({ max: 1 });
    const held = await pool.connect();
    await tm.run(() => watch(insert(1)).unsubscribe());
    expect(pool.waitingCount).to.equal(0);
    held.release();
  });

  it('is dropped outside a transaction if it has no connection yet', async () => {
    const { insert, pool, sent } = setUp();
    watch(insert(1)).unsubscribe();
    await until('the connection is back', () => pool.idleCount === 1);
    expect(sent).to.eql([]);
  });

  it('that nobody awaits is still part of the commit, and can fail it', async () => {
    const { tm, insert } = setUp();
    await tm.run(() => void watch(merge(insert(1), insert(2))));
    expect(await failure(tm.run(() => void watch(merge(insert(3), insert(1)))))).to.be.instanceOf(
      UnexpectedRollbackError,
    );
    expect(await committed()).to.eql([1, 2]);
  });

  it('rolls its transaction back when a finalizer throws and leaves the chain stuck', async () => {
    const { tm, insert } = setUp();
    const stuck$ = concat(insert(1).pipe(finalize(() => JSON.parse(''))), insert(2));
    expect((await failure(stuck$.pipe(transactional(tm)))).errors[0]).to.be.instanceOf(SyntaxError);
    expect(await committed()).to.eql([]);
  });

  it('can be one of 5,000 in a row', async () => {
    const { tm, insert } = setUp();
    await values(concat(...ids(5_000).map(insert)).pipe(transactional(tm)));
    expect(await committed()).to.have.length(5_000);
  });
});
