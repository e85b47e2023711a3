import { expect } from 'chai';
import { concat } from 'rxjs';
import { IllegalTransactionStateError, transactional, TransactionTimeoutError } from '../../../lib';
import { afterSpec } from '../../support/clean-up';
import { committed, describeMongodb, setUp } from '../../support/mongodb';
import { REPLIES } from '../../support/mongodb-proxy';
import { boom, boom$, failure, value, watch } from '../../support/observe';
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

  it('gives its pinned socket back once behind a load balancer, where the next user may have it', async () => {
    const { tm, insert, proxy, client } = await setUpRaw({ ...STRICT, loadBalanced: true });
    const pins: string[] = [];
    await value(insert(0));
    const [{ pool }] = client.topology.s.servers.values();
    for (const connection of pool.connections)
      for (const event of ['pinned', 'unpinned']) connection.on(event, () => pins.push(event));
    proxy.inject('abortTransaction', { instead: REPLIES.interrupted });
    expect(await failure(concat(insert(1), boom$).pipe(transactional(tm)))).to.equal(boom);
    await until('the session has ended', () => client.s.activeSessions.size === 0);
    expect([pins, proxy.openTransactions()]).to.eql([['pinned', 'unpinned'], 0]);
  });

  it('is not needed behind a load balancer when use() awaits its operations', async () => {
    const { tm, db, write, client } = await setUpRaw({ loadBalanced: true });
    const work$ = db.use(async (session) => {
      const items = client.db().collection('item');
      await items.insertMany([{ _id: 1 }, { _id: 2 }], { session });
      await items.findOne({}, { session });
      await items.find({}, { session, batchSize: 1 }).toArray();
      await write(3, session);
    });
    await value(work$.pipe(transactional(tm)));
    expect(await committed()).to.eql([1, 2, 3]);
  });

  for (const ending of ['rollback', 'commit']) {
    it(`does not let a ${ending} share a load balancer's pinned socket with an unanswered operation`, async () => {
      const { tm, db, write, insert, proxy, expectAborted } = await setUpRaw({
        ...STRICT,
        loadBalanced: true,
      });
      let writing: Promise<Error>;
      const hasty$ = db.use(async (session) => {
        proxy.inject('insert', { hold: true });
        writing = write(2, session).catch((error) => error);
        await until('it is on the wire', proxy.isHolding);
        if (ending === 'rollback') throw boom;
      });
      const { completed } = await watch(concat(insert(1), hasty$).pipe(transactional(tm))).ended;
      // On one socket, the driver would give the first reply to both commands.
      expect([completed, (await writing).name]).to.eql([false, 'MongoNetworkError']);
      await expectAborted();
    });
  }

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

  it('takes the place of each commit when use() has hidden connections that dropped together', async () => {
    const { tm, db, write, insert, proxy, client, expectAborted } = await setUpRaw();
    const update = (session) =>
      client
        .db()
        .collection('item')
        .updateOne({ _id: 0 }, { $inc: { n: 1 } }, { session });
    proxy.inject('update', { hold: true, times: 3 });
    const runs = [1, 2, 3].map((id) => {
      const hide$ = db.use(async (session) => {
        await update(session).catch(() => undefined);
        await write(10 + id, session);
      });
      return watch(concat(insert(id), hide$).pipe(transactional(tm))).ended;
    });
    await until('all of them run', () => proxy.holding() === 3);
    proxy.dropConnections();
    for (const { error } of await Promise.all(runs))
      expect(error).to.be.instanceOf(IllegalTransactionStateError);
    await expectAborted();
  });

  it('takes the place of the commit when use() has hidden that it found no server', async () => {
    const { tm, db, write, insert, proxy, client, expectAborted } = await setUpRaw({
      client: { serverSelectionTimeoutMS: 500, heartbeatFrequencyMS: 20 },
    });
    const hide$ = db.use(async (session) => {
      const isLost = new Promise((resolve) => client.once('serverHeartbeatFailed', resolve));
      proxy.setDown(true);
      proxy.dropConnections();
      await isLost;
      await write(2, session).catch(() => undefined);
      proxy.setDown(false);
    });
    const error = await failure(concat(insert(1), hide$).pipe(transactional(tm)));
    expect(error).to.be.instanceOf(IllegalTransactionStateError);
    await expectAborted();
  });

  it('is not needed when the pool was cleared between two operations of use()', async () => {
    const { tm, db, write, proxy, client } = await setUpRaw({ client: { heartbeatFrequencyMS: 20 } });
    const work$ = db.use(async (session) => {
      await write(1, session);
      const isCleared = new Promise((resolve) => client.once('connectionPoolCleared', resolve));
      proxy.setDown(true);
      proxy.dropConnections();
      await isCleared;
      proxy.setDown(false);
      await client.db().collection('item').find({}, { session }).toArray();
      await write(2, session);
    });
    await value(work$.pipe(transactional(tm)));
    expect(await committed()).to.eql([1, 2]);
  });
});
