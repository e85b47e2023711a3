import { expect } from 'chai';
import { concat } from 'rxjs';
import { CannotCreateTransactionError, currentTransaction, transactional } from '../../../lib';
import { setUp } from '../../support/fixture';
import { failure, values, watch } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { committed } from '../../support/server';

describe('waiting for a connection', () => {
  it('ends after acquireTimeout, in a transaction or not, and leaves nothing queued', async () => {
    const { tm, insert, pool } = setUp({ max: 1, adapter: { acquireTimeout: 20 } });
    const held = await pool.connect();
    const error = await failure(insert(1).pipe(transactional(tm, { name: 'late' })));
    expect(error).to.be.instanceOf(CannotCreateTransactionError);
    expect(error.message).to.include('"late"').and.include('acquireTimeout');
    expect(await failure(insert(1))).to.be.instanceOf(CannotCreateTransactionError);
    await tm.drain();
    expect(pool.waitingCount).to.equal(0);
    held.release();
  });

  it('defaults to 30 seconds', () => {
    expect(setUp().db.acquireTimeout).to.equal(30_000);
  });

  it('gives back a connection that was being opened when the subscriber left', async () => {
    const { tm, insert, pool, sent } = setUp();
    watch(insert(1).pipe(transactional(tm))).unsubscribe();
    await tm.drain();
    expect([pool.totalCount, pool.idleCount]).to.eql([1, 1]);
    expect(sent).to.eql([]);
  });

  it("passes on the driver's error when it cannot connect, and recovers", async () => {
    const proxy = await startProxy();
    const { tm, insert } = setUp({ pool: proxy.pool });
    void proxy.on('application_name', 'cut');
    const work$ = concat(insert(1), insert(2)).pipe(transactional(tm));
    expect((await failure(work$)).message).to.match(/Connection terminated|ECONNRESET/);
    await values(work$);
    expect(await committed()).to.eql([1, 2]);
  });

  it("does not run the pool's event handlers in the transaction that caused them", async () => {
    const { tm, insert, pool } = setUp();
    const seen: unknown[] = [];
    for (const event of ['connect', 'acquire', 'release'])
      pool.on(event, () => seen.push(currentTransaction()));
    await values(insert(1).pipe(transactional(tm)));
    expect(seen).to.have.length.above(1);
    expect(seen.filter(Boolean)).to.eql([]);
  });
});
