import { expect } from 'chai';
import { TransactionTimeoutError, transactional } from '../../../lib';
import { failure, value } from '../../support/observe';
import { leaveOpen, onEachServer, open, rowsIn, setUp } from './fixture';

onEachServer('An outbox and an inbox that wait for a lock', (server) => {
  async function setUpLocked() {
    const { db, tm, send } = await setUp(server);
    const [id] = await send([1]);
    await server.look(
      "update rxtx_outbox set parked = true; insert into rxtx_inbox values ('default', 'old', 1, 0)",
    );
    const locks = [
      await leaveOpen(tm, db.query('update rxtx_outbox set attempts = 1')),
      await leaveOpen(tm, db.query('update rxtx_inbox set format = 2')),
    ];
    const unlock = () => Promise.all(locks.map(({ rollback }) => rollback()));
    const hasty = open(server, { adapter: { acquireTimeout: 300 } });
    return { ...hasty, id, unlock };
  }

  it('give up a transaction of their own', async () => {
    const { outbox, inbox, id, unlock } = await setUpLocked();
    const calls = [outbox.replay(id), outbox.discard(id), inbox.prune({ olderThan: 0 })];
    for (const error of await Promise.all(calls.map(failure)))
      expect(error).to.be.instanceOf(TransactionTimeoutError);
    await unlock();
    expect([await rowsIn(server, 'rxtx_outbox where parked'), await rowsIn(server, 'rxtx_inbox')]).to.eql([
      1, 1,
    ]);
  });

  it("leave the limit of the subscriber's transaction to that", async () => {
    const { tm, outbox, inbox, id, unlock } = await setUpLocked();
    const discarding = value(outbox.discard(id).pipe(transactional(tm)));
    // This one starts later, so the first would have had its timeout by now.
    await failure(inbox.prune({ olderThan: 0 }));
    await unlock();
    expect([await discarding, await rowsIn(server)]).to.eql([true, 0]);
  });
});
