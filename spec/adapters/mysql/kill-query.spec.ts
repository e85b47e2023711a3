import { expect } from 'chai';
import { concat } from 'rxjs';
import { transactional, TransactionTimeoutError } from '../../../lib';
import {
  committed,
  describeMysql,
  look,
  rival,
  setUp,
  SLEEP,
  sleepers,
  startProxy,
  threads,
  untilRunning,
  untilSleeping,
} from '../../support/mysql';
import { failure, ids, value, values, watch } from '../../support/observe';
import { until } from '../../support/server';

describeMysql('cancelling a running MySQL statement', () => {
  for (const propagation of ['REQUIRED', 'SUPPORTS'] as const) {
    it(`stops a sleep in a ${propagation} scope at pool size 1, and passes the same connection on unharmed`, async () => {
      const { tm, db, id$, scalar } = setUp({ max: 1 });
      const id = await value(id$);
      const run = watch(db.query(SLEEP).pipe(transactional(tm, { propagation })));
      await untilSleeping();
      const next = values(concat(scalar('select sleep(0.05)'), id$).pipe(transactional(tm)));
      run.unsubscribe();
      expect(await next).to.eql([0, id]);
    });
  }

  it('stops a wait for a lock when the timeout passes', async () => {
    const { tm, db, insert } = setUp();
    await (await rival()).query('update account set balance = 0');
    const work$ = concat(insert(1), db.execute('update account set balance = 1'));
    expect(await failure(work$.pipe(transactional(tm, { timeout: 200 })))).to.be.instanceOf(
      TransactionTimeoutError,
    );
    expect(await committed()).to.eql([]);
  });

  it('stops a statement of a lent connection, and drops those queued behind it', async () => {
    const { tm, db, sent } = setUp();
    const both$ = db.use((connection) =>
      Promise.allSettled([connection.query(SLEEP), connection.query('commit')]),
    );
    const run = watch(both$.pipe(transactional(tm)));
    await untilSleeping();
    run.unsubscribe();
    await tm.drain();
    expect(sent).not.to.include('commit');
    expect(await sleepers()).to.eql([]);
  });

  it('does not pass on the locks of a callback that could not undo them', async () => {
    const { tm, db, scalar } = setUp({ max: 1 });
    const locking$ = db.use(async (connection) => {
      await connection.query('set foreign_key_checks = 0');
      await connection.query(SLEEP).finally(() => connection.query('set foreign_key_checks = 1'));
    });
    const run = watch(locking$.pipe(transactional(tm)));
    await untilSleeping();
    run.unsubscribe();
    expect(await value(scalar('select @@foreign_key_checks'))).to.equal(1);
  });

  it('sends nothing more until a KILL QUERY that is late has been answered', async () => {
    const proxy = await startProxy();
    const { tm, db, sent, counts } = setUp({ pool: proxy.pool });
    const other = await rival();
    await other.query('update account set balance = 0');
    const run = watch(db.query('update account set balance = 1').pipe(transactional(tm)));
    await untilRunning('update account');
    const holding = proxy.hold('KILL QUERY');
    run.unsubscribe();
    const letGo = await holding;
    await other.query('rollback');
    await until('the statement has ended', async () => (await threads("command <> 'Sleep'")).length === 0);
    await look('do 0');
    expect(sent.at(-1)).to.match(/^update/);
    letGo();
    await tm.drain();
    expect(sent.at(-1)).to.equal('ROLLBACK');
    expect(counts.opened).to.equal(1);
  });

  it('never hits the next borrower when the statement ends just as the request goes out', async () => {
    const { tm, db, scalar, wiretap, counts } = setUp({ max: 1 });
    for (const round of ids(30)) {
      const racing = `select sleep(${0.004 + round / 4000})`;
      const run = watch(
        db.query(racing).pipe(transactional(tm, { propagation: round % 2 ? 'REQUIRED' : 'SUPPORTS' })),
      );
      wiretap.rewrite = (text) => void (text === racing && queueMicrotask(run.unsubscribe));
      expect(await value(scalar('select sleep(0.01)'))).to.equal(0);
    }
    expect(counts.opened).to.equal(1);
  });

  for (const fault of ['cut', 'stall'] as const) {
    it(`gives the connection up when KILL QUERY meets a ${fault}`, async () => {
      const proxy = await startProxy();
      const { tm, db, insert, reported } = setUp({ max: 1, pool: proxy.pool });
      void proxy.on('KILL QUERY', fault);
      const run = watch(concat(insert(1), db.query(SLEEP)).pipe(transactional(tm)));
      await untilRunning('select count');
      run.unsubscribe();
      await values(insert(2).pipe(transactional(tm)));
      expect(reported.splice(0).map(({ during }) => during)).to.eql(['cancelling a statement']);
      // The server may have noticed the closed socket by itself.
      for (const id of await sleepers()) await look(`kill ${id}`).catch(() => undefined);
      expect(await committed()).to.eql([2]);
    });
  }
});
