import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { expect } from 'chai';
import { concat, concatMap, defer, EMPTY, NEVER, of, throwError } from 'rxjs';
import { currentTransaction, ReactiveTransactionManager, transactional } from '../../../lib';
import { afterSpec, watched } from '../../support/clean-up';
import { setUp } from '../../support/fixture';
import { boom$, failure, hang, swallow, values, watch } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { committed, terminate } from '../../support/server';

function on(event: 'start' | 'end', listener: (message) => unknown) {
  const name = `rxjs-transactional:transaction:${event}`;
  subscribe(name, listener);
  afterSpec('pools', () => unsubscribe(name, listener));
}

function record() {
  const starts = [];
  const ends = [];
  on('start', (message) => starts.push(message));
  on('end', (message) => ends.push(message));
  afterSpec('leaks', () =>
    expect(ends.map(({ transaction }) => transaction)).to.have.members(starts.map((it) => it.transaction)),
  );
  return {
    starts,
    ends,
    endings: () => ends.map(({ outcome, error }) => [outcome, error?.type, error?.code]),
  };
}

describe('the diagnostics channels', () => {
  it('tell of a start and an end, in frozen plain data', async () => {
    const { tm, insert } = setUp();
    const { starts, ends } = record();
    await values(insert(1).pipe(transactional(tm, { name: 'pay', isolation: 'SERIALIZABLE' })));

    const [{ transaction }] = starts;
    const [{ duration, connectionWait }] = ends;
    expect(starts).to.eql([
      {
        transaction: {
          id: transaction.id,
          name: 'pay',
          adapter: 'PostgreSQL',
          propagation: 'REQUIRED',
          isolation: 'SERIALIZABLE',
          readOnly: false,
          attempt: 1,
        },
      },
    ]);
    expect(ends).to.eql([{ transaction, outcome: 'committed', duration, connectionWait, error: undefined }]);
    expect(connectionWait).to.be.above(0).and.below(duration);
    for (const shared of [starts[0], ends[0], transaction]) expect(Object.isFrozen(shared)).to.equal(true);
  });

  it('publish the start before the work, and the end between the release and the after-hooks', async () => {
    const { tm, insert, wiretap } = setUp();
    const order: string[] = [];
    on('start', () => order.push('start'));
    on('end', () => order.push('end'));
    wiretap.onRelease = () => order.push('release');
    await values(
      tm.execute((tx) => {
        order.push('work');
        tx.afterCommit(() => order.push('hook'));
        return insert(1);
      }),
    );
    expect(order).to.eql(['start', 'work', 'release', 'end', 'hook']);
  });

  it('are silent about scopes that begin no transaction, and about autocommit', async () => {
    const { tm, insert } = setUp();
    const { ends } = record();
    const scopes = (['REQUIRED', 'NESTED', 'NOT_SUPPORTED', 'REQUIRES_NEW'] as const).map((propagation, id) =>
      insert(id).pipe(transactional(tm, { propagation, name: propagation })),
    );
    await values(concat(concat(...scopes).pipe(transactional(tm, { name: 'outer' })), insert(9)));
    await failure(EMPTY.pipe(transactional(tm, { propagation: 'MANDATORY' })));
    expect(ends.map(({ transaction }) => transaction.name)).to.eql(['REQUIRES_NEW', 'outer']);
    expect(ends[0].transaction.id).to.equal(ends[1].transaction.id + 1);
  });

  it('tell of each attempt', async () => {
    const { tm, db } = setUp();
    const { ends, endings } = record();
    const conflict$ = db.query("do $$ begin raise sqlstate '40001'; end $$");
    await values(tm.execute((tx) => (tx.attempt < 2 ? conflict$ : EMPTY), { retry: 1 }));
    expect(endings()).to.eql([
      ['rolled-back', 'DatabaseError', '40001'],
      ['committed', undefined, undefined],
    ]);
    expect(ends.map(({ transaction }) => transaction.attempt)).to.eql([1, 2]);
    expect(ends[1].connectionWait).to.equal(undefined);
  });

  it('name every kind of ending', async () => {
    const proxy = await startProxy();
    const { tm, db, insert, pid$ } = setUp({ pool: proxy.pool });
    const { endings } = record();
    const { reached, hang$ } = hang();
    const left = watch(concat(insert(1), hang$).pipe(transactional(tm)));
    await reached;
    left.unsubscribe();
    await tm.drain();
    await failure(NEVER.pipe(transactional(tm, { timeout: 1 })));
    await tm.run((tx) => tx.setRollbackOnly());
    await failure(db.query('insert into deferred values (1), (1)').pipe(transactional(tm)));
    await values(tm.getTransaction().pipe(concatMap((tx) => concat(insert(1), tm.commit(tx)))));
    await failure(concat(pid$.pipe(concatMap(terminate)), NEVER).pipe(transactional(tm)));
    void proxy.on('COMMIT', 'drop-reply');
    await failure(insert(2).pipe(transactional(tm)));

    expect(endings()).to.eql([
      ['rolled-back', 'AbortError', undefined],
      ['rolled-back', 'TransactionTimeoutError', 'TRANSACTION_TIMEOUT'],
      ['rolled-back', undefined, undefined],
      ['rolled-back', 'DatabaseError', '23505'],
      ['committed', undefined, undefined],
      ['rolled-back', 'DatabaseError', '57P01'],
      ['unknown', 'CommitOutcomeUnknownError', 'COMMIT_OUTCOME_UNKNOWN'],
    ]);
  });

  it('count a wait for the pool that was given up', async () => {
    const { tm, insert, pool } = setUp({ max: 1, adapter: { acquireTimeout: 30 } });
    const { ends } = record();
    const held = await pool.connect();
    await failure(insert(1).pipe(transactional(tm)));
    held.release();
    expect(ends[0].error.code).to.equal('CANNOT_CREATE_TRANSACTION');
    expect(ends[0].connectionWait).to.be.within(20, ends[0].duration);
  });

  it('count once the time spent waiting for two connections together', async () => {
    const { db, pool } = setUp({ max: 1, adapter: { acquireTimeout: 30 } });
    const composite = { name: 'Both', isolationLevels: [], connect: (host) => host.borrow(db) };
    const tm = watched(new ReactiveTransactionManager(composite));
    const { ends } = record();
    const held = await pool.connect();
    await failure(NEVER.pipe(transactional(tm, { begin: 'eager' })));
    held.release();
    expect(ends[0].connectionWait).to.be.within(20, ends[0].duration);
  });

  it('carry no SQL, parameter or message, whatever is thrown', async () => {
    const { tm, db } = setUp();
    const { ends, endings } = record();
    class Overdrawn extends Error {}
    const unreadable = {
      get name() {
        throw new Error('secret');
      },
    };
    const error = await failure(db.query('select $1::int', ['secret']).pipe(transactional(tm)));
    expect(error.message).to.include('secret');
    const odd = [
      new Overdrawn('secret'),
      'secret',
      undefined,
      { name: 'secret', code: 'a secret' },
      unreadable,
    ];
    for (const thrown of odd) await failure(throwError(() => thrown).pipe(transactional(tm)));

    expect(JSON.stringify(ends)).not.to.match(/secret|select/);
    const types = ['DatabaseError', 'Overdrawn', '_OTHER', '_OTHER', 'Object', '_OTHER'];
    expect(endings().map(([, type]) => type)).to.eql(types);
  });

  it('say nothing of a transaction that began while nobody listened', async () => {
    const { tm } = setUp();
    const { ends } = await tm.run(record);
    expect(ends).to.eql([]);
  });

  it('serve a subscriber to the end alone', async () => {
    const { tm } = setUp();
    const outcomes = [];
    on('end', ({ outcome }) => outcomes.push(outcome));
    await values(of(1).pipe(transactional(tm)));
    expect(outcomes).to.eql(['committed']);
  });

  it("keep a subscriber's statements out of the transactions around", async () => {
    const { tm, insert } = setUp();
    const seen = [];
    let written;
    on('start', ({ transaction }) => {
      seen.push(currentTransaction());
      if (transaction.name) written = values(insert(1));
    });
    on('end', () => seen.push(currentTransaction()));
    const inner$ = EMPTY.pipe(transactional(tm, { propagation: 'REQUIRES_NEW', name: 'inner' }));
    const after$ = defer(() => written);
    await failure(concat(insert(2), inner$, after$, boom$).pipe(transactional(tm)));
    expect(seen).to.eql([undefined, undefined, undefined, undefined]);
    expect(await committed()).to.eql([1]);
  });

  it('let no subscriber that throws change an outcome', async () => {
    const { tm, insert } = setUp();
    const uncaught = [];
    const mochas = process.listeners('uncaughtException');
    const fail = () => {
      throw new Error('subscriber');
    };
    on('start', fail);
    on('end', fail);
    process.removeAllListeners('uncaughtException').on('uncaughtException', (error) => uncaught.push(error));
    let seen;
    try {
      const failing$ = concat(insert(2), boom$).pipe(transactional(tm), swallow);
      seen = await values(concat(insert(1).pipe(transactional(tm)), failing$));
      await new Promise(setImmediate);
    } finally {
      process.removeAllListeners('uncaughtException');
      for (const listener of mochas) process.on('uncaughtException', listener);
    }
    expect([seen, await committed()]).to.eql([[1], [1]]);
    expect(uncaught).to.have.length(4);
  });
});
