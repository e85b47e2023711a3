import { expect } from 'chai';
import { concat } from 'rxjs';
import { IllegalTransactionStateError, transactional, TransactionTimeoutError } from '../../../lib';
import { afterSpec } from '../../support/clean-up';
import { committed, describeMongodb, setUp } from '../../support/mongodb';
import { REPLIES } from '../../support/mongodb-proxy';
import { boom, boom$, failure, watch } from '../../support/observe';
import { until } from '../../support/server';

const STRICT = { client: { serverApi: { version: '1', strict: true } } } as const;

describeMongodb('a MongoDB abort', () => {
  async function setUpRaw(setup?) {
    const fixture = await setUp(setup);
    const { client, proxy } = fixture;
    const write = (_id: number, session) => client.db().collection('item').insertOne({ _id }, { session });
    async function expectAborted() {
      await until('no transaction is open', () => proxy.openTransactions() === 0);
      expect(proxy.names()).to.include('abortTransaction');
      expect(await committed()).to.eql([]);
    }
    return { ...fixture, write, expectAborted };
  }

  describe('under the strict Stable API, which has no killSessions,', () => {
    it("follows a timeout in use()'s first operation", async () => {
      const { tm, db, write, proxy, expectAborted } = await setUpRaw(STRICT);
      const timeout = 54_321;
      const struck = proxy.on('startTransaction', 'stall-reply');
      // The timeout passes when the server has run the operation, however long that takes.
      const { setTimeout } = globalThis;
      afterSpec('managers', () => (globalThis.setTimeout = setTimeout));
      globalThis.setTimeout = (expire, ms, ...rest) => {
        if (ms === timeout) void struck.then(expire);
        return setTimeout(expire, ms, ...rest);
      };
      const write$ = db.use((session) => write(1, session));
      expect(await failure(write$.pipe(transactional(tm, { timeout })))).to.be.instanceOf(
        TransactionTimeoutError,
      );
      await expectAborted();
    });

    it('follows a first operation that was not awaited', async () => {
      const { tm, db, write, proxy, expectAborted } = await setUpRaw(STRICT);
      const hasty$ = db.use(async (session) => {
        const struck = proxy.on('startTransaction', 'stall-reply');
        write(1, session).catch(() => undefined);
        await struck;
        throw boom;
      });
      expect(await failure(hasty$.pipe(transactional(tm)))).to.equal(boom);
      await expectAborted();
    });

    it('follows the cancellation of a transaction that use() began by itself', async () => {
      const { tm, db, write, proxy, expectAborted } = await setUpRaw(STRICT);
      const struck = proxy.on('startTransaction', 'stall-reply');
      const own$ = db.use((session) => session.withTransaction(() => write(1, session)));
      const run = watch(own$.pipe(transactional(tm, { propagation: 'SUPPORTS' })));
      await struck;
      run.unsubscribe();
      await expectAborted();
    });

    it('is sent again when it has overtaken the first operation', async () => {
      const { tm, db, write, proxy, client, expectAborted } = await setUpRaw(STRICT);
      const held = proxy.hold('startTransaction');
      const run = watch(db.use((session) => write(1, session)).pipe(transactional(tm)));
      const letGo = await held;
      run.unsubscribe();
      await until('the session has ended', () => client.s.activeSessions.size === 0);
      letGo();
      await until('the operation has arrived', () => proxy.names().includes('insert'));
      await expectAborted();
    });

    it('is repeated while the server is overloaded or has no primary', async () => {
      const { tm, insert, proxy } = await setUpRaw(STRICT);
      proxy.inject('abortTransaction', { instead: REPLIES.overloaded, times: 4 });
      proxy.inject('abortTransaction', { instead: REPLIES.steppedDown, times: 2 });
      expect(await failure(concat(insert(1), boom$).pipe(transactional(tm)))).to.equal(boom);
      expect([proxy.openTransactions(), await committed()]).to.eql([0, []]);
    });

    it('gives up its socket when it stalls, and is repeated on a new one', async () => {
      const { tm, insert, proxy, reported, expectAborted } = await setUpRaw({ ...STRICT, max: 1 });
      void proxy.on('abortTransaction', 'stall');
      expect(await failure(concat(insert(1), boom$).pipe(transactional(tm)))).to.equal(boom);
      expect(reported.splice(0).map(({ during }) => during)).to.eql(['ROLLBACK']);
      await expectAborted();
    });
  });

  it('gives way to a kill when the server refuses it, and onError hears of that', async () => {
    const { tm, insert, proxy, reported, expectAborted } = await setUpRaw();
    proxy.inject('abortTransaction', { instead: REPLIES.unauthorized });
    expect(await failure(concat(insert(1), boom$).pipe(transactional(tm)))).to.equal(boom);
    expect(reported.splice(0).map(({ error }) => error.codeName)).to.eql(['Unauthorized']);
    await expectAborted();
  });

  it('follows the failed commit of a transaction that use() began by itself', async () => {
    const { db, write, proxy, expectAborted } = await setUpRaw();
    proxy.inject('commitTransaction', { instead: REPLIES.maxTimeExpired });
    const error = await failure(db.use((session) => session.withTransaction(() => write(1, session))));
    expect(error.codeName).to.equal('MaxTimeMSExpired');
    await expectAborted();
  });

  it('takes the place of the commit when use() has hidden a lost connection', async () => {
    const { tm, db, write, insert, proxy, expectAborted } = await setUpRaw();
    const hide$ = db.use((session) => {
      void proxy.on('insert', 'cut');
      return write(2, session).catch(() => undefined);
    });
    const error = await failure(concat(insert(1), hide$).pipe(transactional(tm)));
    expect(error).to.be.instanceOf(IllegalTransactionStateError);
    await expectAborted();
  });
});
