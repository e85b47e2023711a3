import { expect } from 'chai';
import mongoose from 'mongoose';
import { concat, defer } from 'rxjs';
import {
  IllegalTransactionStateError,
  transactional,
  TransactionClosedError,
  UnexpectedRollbackError,
  UnsupportedTransactionOptionError,
} from '../../../lib';
import { MongoAdapter } from '../../../lib/adapters/mongodb';
import { afterSpec, manage } from '../../support/clean-up';
import { committed, describeMongodb, look, setUp, startProxy } from '../../support/mongodb';
import { REPLIES } from '../../support/mongodb-proxy';
import { until } from '../../support/server';
import { boom, boom$, deferred, failure, swallow, value, values, watch } from '../../support/observe';

describeMongodb('a lent MongoDB session', () => {
  async function setUpRaw() {
    const fixture = await setUp();
    const write = (_id: number, session) =>
      fixture.client.db().collection('item').insertOne({ _id }, { session });
    return { ...fixture, write };
  }

  it("takes the driver's operations into the transaction, between the adapter's own", async () => {
    const { tm, db, write, insert } = await setUpRaw();
    const write$ = db.use(async (session) => {
      await write(1, session);
      await value(insert(2));
      return (await write(3, session)).insertedId;
    });
    expect(await failure(concat(write$, boom$).pipe(transactional(tm)))).to.equal(boom);
    expect(await committed()).to.eql([]);
    expect(await values(write$.pipe(transactional(tm)))).to.eql([3]);
    expect(await committed()).to.eql([1, 2, 3]);
  });

  it('is refused between two callbacks and after the end', async () => {
    const { tm, db, write } = await setUpRaw();
    const kept = await tm.run(async () => {
      const session = await value(db.use((lent) => lent));
      expect(await failure(write(1, session))).to.be.instanceOf(TransactionClosedError);
      await value(db.use(() => write(2, session)));
      return session;
    });
    expect((await failure(write(3, kept))).name).to.equal('MongoExpiredSessionError');
    expect(await committed()).to.eql([2]);
  });

  for (const method of ['commitTransaction', 'abortTransaction', 'withTransaction', 'endSession']) {
    it(`refuses ${method}() in a transaction`, async () => {
      const { tm, db, insert } = await setUp();
      const error = await failure(
        concat(
          insert(1),
          db.use((session) => session[method]()),
        ).pipe(transactional(tm)),
      );
      expect(error).to.be.instanceOf(IllegalTransactionStateError);
      expect(await committed()).to.eql([]);
    });
  }

  it('may have a transaction of its own outside ours, but not leave it open', async () => {
    const { db, write } = await setUpRaw();
    await value(db.use((session) => session.withTransaction(() => write(1, session))));
    const open$ = db.use((session) => (session.startTransaction(), write(2, session)));
    expect(await failure(open$)).to.be.instanceOf(IllegalTransactionStateError);
    expect(await committed()).to.eql([1]);
  });

  it("dooms the transaction when the callback fails with the driver's error, and not with its own", async () => {
    const { tm, db, write, insert } = await setUpRaw();
    const around = (callback) => concat(insert(1), db.use(callback).pipe(swallow)).pipe(transactional(tm));
    expect(await failure(around((session) => write(1, session)))).to.be.instanceOf(UnexpectedRollbackError);
    await values(around(() => boom$));
    expect(await committed()).to.eql([1]);
  });

  it("gives the server's refusal at the commit when the callback has hidden an error", async () => {
    const { tm, db, write, insert } = await setUpRaw();
    const hide$ = db.use((session) => write(1, session).catch(() => undefined));
    expect((await failure(concat(insert(1), hide$).pipe(transactional(tm)))).codeName).to.equal(
      'NoSuchTransaction',
    );
    expect(await committed()).to.eql([]);
  });

  it('never gives a value for a first operation that was not awaited and not committed', async () => {
    const { tm, db, write, proxy } = await setUpRaw();
    const hasty$ = db.use(async (session) => {
      proxy.inject('insert', { hold: true });
      void write(1, session).catch(() => undefined);
      await until('it is on the wire', proxy.isHolding);
    });
    const { completed } = await watch(hasty$.pipe(transactional(tm))).ended;
    // An older driver sends the commit, and the server, which has not had the insert, refuses it.
    expect(completed).to.equal(false);
    expect(await committed()).to.eql([]);
  });

  it('leaves a conflict to retry when the callback catches it and goes on', async () => {
    const { tm, db, write, insert, proxy } = await setUpRaw();
    proxy.inject('insert', { instead: REPLIES.writeConflict });
    const work$ = db.use((session) => values(insert(1).pipe(swallow)).then(() => write(2, session)));
    await value(work$.pipe(transactional(tm, { retry: 1 })));
    expect(await committed()).to.eql([1, 2]);
  });

  it('is refused in a read-only transaction, which could not be enforced on it', async () => {
    const { tm, db, write } = await setUpRaw();
    const error = await failure(
      db.use((session) => write(1, session)).pipe(transactional(tm, { readOnly: true })),
    );
    expect(error).to.be.instanceOf(UnsupportedTransactionOptionError);
  });

  describe('with Mongoose', () => {
    async function setUpMongoose() {
      const options = { serverMonitoringMode: 'poll', autoCreate: false, autoIndex: false };
      const proxy = await startProxy();
      const connection = await mongoose.createConnection(proxy.url, options).asPromise();
      afterSpec('pools', () => connection.close());
      const db = new MongoAdapter(connection.getClient());
      const Item = connection.model('Item', new mongoose.Schema({ _id: Number, n: Number }), 'item');
      return { db, Item, proxy, ...manage(db) };
    }
    const stored = async () => (await look().find().toArray()).map(({ n }) => n);

    it("commits and rolls back a model's writes, also of a document from an earlier callback", async () => {
      const { tm, db, Item } = await setUpMongoose();
      const work$ = defer(async () => {
        const [item] = await value(db.use((session) => Item.create([{ _id: 1, n: 1 }], { session })));
        await value(db.use(() => item.set({ n: 2 }).save()));
        // A query is a thenable.
        return value(db.use((session) => Item.findById(1).session(session)));
      });
      await failure(concat(work$, boom$).pipe(transactional(tm)));
      expect(await stored()).to.eql([]);
      const item = await value(work$.pipe(transactional(tm)));
      expect(await stored()).to.eql([2]);

      await item.set({ n: 3 }).save();
      expect(await stored()).to.eql([3]);
    });

    it("repeats all the transactions whose connections drop together in a model's write", async () => {
      const { tm, db, Item, proxy } = await setUpMongoose();
      proxy.inject('insert', { hold: true, times: 3 });
      const runs = [1, 2, 3].map((_id) =>
        value(db.use((session) => new Item({ _id }).save({ session })).pipe(transactional(tm, { retry: 5 }))),
      );
      await until('all of them run', () => proxy.holding() === 3);
      proxy.dropConnections();
      await Promise.allSettled(runs);
      expect(await committed()).to.eql([1, 2, 3]);
    });

    it('refuses a retry that would save a document whose changes the failed attempt used up', async () => {
      await look().insertOne({ _id: 1, n: 100 });
      const { tm, db, Item } = await setUpMongoose();
      const payer = (await Item.findById(1)).set({ n: 70 });
      const work = ({ attempt }) =>
        concat(
          db.use((session) => payer.save({ session })),
          attempt === 1 ? boom$ : [],
        );
      const error = await failure(
        tm.execute(work, { retry: { count: 1, when: (thrown) => thrown === boom } }),
      );
      expect(error.message).to.include('Load or create documents inside the transaction');
      expect(await stored()).to.eql([100]);
    });

    it("refuses to save a document through another transaction's session, and saves it through the current one", async () => {
      await look().insertOne({ _id: 1, n: 1 });
      const { tm, db, Item } = await setUpMongoose();
      const item = await value(
        db.use((session) => Item.findById(1).session(session)).pipe(transactional(tm)),
      );
      item.set({ n: 2 });
      expect(await failure(db.use(() => item.save()).pipe(transactional(tm)))).to.be.instanceOf(
        IllegalTransactionStateError,
      );
      expect(await stored()).to.eql([1]);
      await value(db.use((session) => item.save({ session })).pipe(transactional(tm)));
      expect(await stored()).to.eql([2]);
    });

    it('does not let a callback that outlives its transaction save a document outside it', async () => {
      await look().insertOne({ _id: 1, n: 1 });
      const { tm, db, Item } = await setUpMongoose();
      const [loaded, ended, saved] = [deferred(), deferred(), deferred()];
      const work$ = db.use(async (session) => {
        const item = await Item.findById(1).session(session);
        loaded.resolve();
        await ended.promise;
        saved.resolve(failure(item.set({ n: 2 }).save()));
      });
      const run = watch(work$.pipe(transactional(tm)));
      await loaded.promise;
      run.unsubscribe();
      await tm.drain();
      ended.resolve();
      expect(await saved.promise).to.be.instanceOf(TransactionClosedError);
      expect(await stored()).to.eql([1]);
    });
  });
});
