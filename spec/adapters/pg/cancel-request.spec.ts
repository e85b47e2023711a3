import { expect } from 'chai';
import { concat } from 'rxjs';
import { transactional } from '../../../lib';
import { setUp, SLEEP } from '../../support/fixture';
import { ids, value, values, watch } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { backends, committed, terminate, untilSleeping } from '../../support/server';

describe('cancelling a running statement', () => {
  /** The same backend serves the next borrower, so the statement was stopped and not merely abandoned. */
  async function cancelSleep(pool?) {
    const { tm, db, pid$ } = setUp({ max: 1, pool });
    const pid = await value(pid$);
    const run = watch(db.query(SLEEP).pipe(transactional(tm)));
    await untilSleeping();
    const next = value(concat(db.query('select pg_sleep(0.05)'), pid$).pipe(transactional(tm)));
    run.unsubscribe();
    expect(await next).to.equal(pid);
  }

  it('stops a 30 s sleep at pool size 1, and does not hit the next borrower', () => cancelSleep());

  it('uses TLS when the pool does', async () => {
    const proxy = await startProxy({ secure: true });
    await cancelSleep(proxy.pool);
    expect(proxy.cancels.seen).to.be.above(0);
  });

  it('asks again when the first request has no effect', async () => {
    const proxy = await startProxy();
    proxy.cancels.toIgnore = 2;
    await cancelSleep(proxy.pool);
    expect(proxy.cancels.seen).to.be.above(2);
  });

  it('never hits the next borrower when the statement ends just as the request goes out', async () => {
    const { tm, db, wiretap, counts } = setUp({ max: 1 });
    for (const round of ids(30)) {
      const racing = `select pg_sleep(${0.004 + round / 5000})`;
      const run = watch(db.query(racing).pipe(transactional(tm)));
      wiretap.rewrite = (text) => void (text === racing && queueMicrotask(run.unsubscribe));
      await values(db.query('select pg_sleep(0.01)').pipe(transactional(tm)));
    }
    expect(counts.destroyed).to.equal(0);
  });

  it('gives the connection up when the statement cannot be stopped', async () => {
    const proxy = await startProxy();
    proxy.cancels.toIgnore = Infinity;
    const { tm, db, insert, counts, reported } = setUp({ max: 1, pool: proxy.pool });
    const run = watch(concat(insert(1), db.query(SLEEP)).pipe(transactional(tm)));
    await untilSleeping();
    run.unsubscribe();
    await values(insert(2).pipe(transactional(tm)));
    expect(counts.destroyed).to.equal(1);
    expect(reported.splice(0).map(({ during }) => during)).to.eql(['cancelling a statement']);
    await terminate((await backends("wait_event = 'PgSleep'"))[0].pid);
    expect(await committed()).to.eql([2]);
  });
});
