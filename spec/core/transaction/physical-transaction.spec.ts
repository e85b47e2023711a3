import { expect } from 'chai';
import { concat, concatMap, NEVER } from 'rxjs';
import {
  CommitOutcomeUnknownError,
  transactional,
  TransactionTimeoutError,
  UnexpectedRollbackError,
} from '../../../lib';
import { setUp, SLEEP } from '../../support/fixture';
import { boom, boom$, failure, swallow, value, values, watch } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { backends, closeGate, committed, terminate, untilBlocked, untilSleeping } from '../../support/server';

describe('the outcome of a transaction', () => {
  it('is an UnexpectedRollbackError when catchError swallows an SQL error', async () => {
    const { tm, insert } = setUp();
    const error = await failure(
      concat(insert(1), insert(1).pipe(swallow), insert(2).pipe(swallow)).pipe(transactional(tm)),
    );
    expect(error).to.be.instanceOf(UnexpectedRollbackError);
    expect(error.cause.code).to.equal('23505');
    expect(await committed()).to.eql([]);
  });

  it('is an UnexpectedRollbackError when COMMIT is answered with the tag ROLLBACK', async () => {
    const { tm, insert, wiretap } = setUp();
    wiretap.rewrite = (text) => (text === 'COMMIT' ? 'ROLLBACK' : text);
    expect(await failure(insert(1).pipe(transactional(tm)))).to.be.instanceOf(UnexpectedRollbackError);
  });

  it('is the error of BEGIN when that fails, even if swallowed; no statement runs', async () => {
    const { tm, insert, wiretap, sent, counts } = setUp();
    wiretap.rewrite = (text) => (text === 'BEGIN' ? 'BEGIN nonsense' : text);
    const error = await failure(concat(insert(1).pipe(swallow), insert(2)).pipe(transactional(tm)));
    expect(error.code).to.equal('42601');
    expect(sent).to.have.length(2);
    expect(await committed()).to.eql([]);
    expect(counts).to.eql({ acquired: 1, released: 1, destroyed: 1 });
  });

  it('is the first error when ROLLBACK fails too', async () => {
    const { tm, insert, wiretap, counts, reported } = setUp();
    wiretap.rewrite = (text) => (text === 'ROLLBACK' ? 'select 1/0' : text);
    expect(await failure(concat(insert(1), boom$).pipe(transactional(tm)))).to.equal(boom);
    expect(reported.splice(0).map(({ error, during }) => [error.code, during])).to.eql([
      ['22012', 'ROLLBACK'],
    ]);
    expect(counts).to.eql({ acquired: 1, released: 1, destroyed: 1 });
    expect(await committed()).to.eql([]);
  });

  it('comes at once when the server kills the connection between two statements', async () => {
    const { tm, insert, pid$ } = setUp({ max: 1 });
    const work$ = concat(insert(1), pid$.pipe(concatMap(terminate)), NEVER, insert(2));
    expect((await failure(work$.pipe(transactional(tm)))).code).to.equal('57P01');
    await values(insert(3).pipe(transactional(tm)));
    expect(await committed()).to.eql([3]);
  });

  it("is the server's reason when it kills the connection under a statement", async () => {
    const { tm, db, insert } = setUp();
    const failed = failure(
      concat(insert(1), db.query(SLEEP).pipe(swallow), insert(2)).pipe(transactional(tm)),
    );
    await untilSleeping();
    await terminate((await backends("wait_event = 'PgSleep'"))[0].pid);
    expect((await failed).code).to.equal('57P01');
    expect(await committed()).to.eql([]);
  });

  for (const [fault, rows] of [
    ['drop-reply', [1]],
    ['cut', []],
  ] as const) {
    it(`is unknown, and never retried, after ${fault} at COMMIT`, async () => {
      const proxy = await startProxy();
      const { tm, insert, counts } = setUp({ pool: proxy.pool });
      const heard: string[] = [];
      void proxy.on('COMMIT', fault);
      const work$ = tm.execute(
        (tx) => {
          heard.push('body');
          tx.afterCommit(() => heard.push('afterCommit'));
          tx.afterRollback(() => heard.push('afterRollback'));
          tx.afterCompletion((outcome) => heard.push(outcome));
          return insert(1);
        },
        { retry: { count: 3, when: () => true } },
      );
      expect(await failure(work$)).to.be.instanceOf(CommitOutcomeUnknownError);
      expect(heard).to.eql(['body', 'unknown']);
      expect(counts.destroyed).to.equal(1);
      expect(await committed()).to.eql(rows);
    });
  }

  it('is not retried by an outer transaction either, when it is unknown', async () => {
    const proxy = await startProxy();
    const { tm, insert } = setUp({ pool: proxy.pool });
    void proxy.on('COMMIT', 'drop-reply');
    const inner$ = insert(1).pipe(transactional(tm, { propagation: 'REQUIRES_NEW' }));
    const error = await failure(inner$.pipe(transactional(tm, { retry: { count: 3, when: () => true } })));
    expect(error).to.be.instanceOf(CommitOutcomeUnknownError);
  });

  it('is unknown when the server is killed during COMMIT, and goes to onError if nobody listens', async () => {
    const { tm, db, reported } = setUp();
    const gate = await closeGate();
    const run = watch(db.query(gate.atCommit).pipe(transactional(tm)));
    await untilBlocked();
    run.unsubscribe();
    await terminate((await backends("wait_event_type = 'Lock'"))[0].pid);
    await tm.drain();
    await gate.open();
    expect(reported.splice(0)[0].error).to.be.instanceOf(CommitOutcomeUnknownError);
  });

  it('is unknown when COMMIT stalls for acquireTimeout beyond the timeout', async () => {
    const proxy = await startProxy();
    const { tm, insert, pool } = setUp({ max: 1, pool: proxy.pool, adapter: { acquireTimeout: 300 } });
    await pool.query('select');
    void proxy.on('COMMIT', 'stall');
    const error = await failure(insert(1).pipe(transactional(tm, { timeout: 300 })));
    expect(error).to.be.instanceOf(CommitOutcomeUnknownError);
    expect(error.cause).to.be.instanceOf(TransactionTimeoutError);
  });

  for (const text of ['BEGIN', 'insert', 'ROLLBACK']) {
    it(`comes even when the network stalls at ${text}, and the pool serves the next one`, async () => {
      const proxy = await startProxy();
      const { tm, insert, reported, pool } = setUp({ max: 1, pool: proxy.pool });
      await pool.query('select');
      void proxy.on(text, 'stall');
      const stalled = failure(concat(insert(1), NEVER).pipe(transactional(tm, { timeout: 200 })));
      const next = value(insert(2).pipe(transactional(tm)));
      expect(await stalled).to.be.instanceOf(TransactionTimeoutError);
      await next;
      expect(reported.splice(0)).to.have.length(1);
      expect(await committed()).to.eql([2]);
    });
  }
});
