import { expect } from 'chai';
import { concat, NEVER, Subject, takeUntil } from 'rxjs';
import { currentTransaction, IllegalTransactionStateError, transactional } from '../../../lib';
import { committed, describeMongodb, look, setUp } from '../../support/mongodb';
import { boom, boom$, failure, ids, swallow, value, values } from '../../support/observe';
import { until } from '../../support/server';

const store = (count: number) => look().insertMany(ids(count).map((_id) => ({ _id, n: 0 })));
const first = { _id: 1 };
const raise = { $inc: { n: 1 } };

/** Each method's arguments, and part of what it emits when the documents 1 and 2 exist. */
const WRITES = {
  insertOne: [[{ _id: 3 }], { insertedId: 3 }],
  insertMany: [[[{ _id: 3 }, { _id: 4 }]], { insertedCount: 2 }],
  bulkWrite: [
    [[{ insertOne: { document: { _id: 3 } } }, { deleteOne: { filter: first } }]],
    { deletedCount: 1 },
  ],
  updateOne: [[{ _id: 3 }, raise, { upsert: true }], { upsertedCount: 1 }],
  updateMany: [[{}, raise], { modifiedCount: 2 }],
  replaceOne: [[first, { n: 5 }], { modifiedCount: 1 }],
  deleteOne: [[first], { deletedCount: 1 }],
  deleteMany: [[], { deletedCount: 2 }],
  findOneAndUpdate: [[first, raise, { returnDocument: 'after' }], { n: 1 }],
  findOneAndReplace: [[first, { n: 5 }], { n: 0 }],
};

const READS = {
  findOne: [[{ _id: 2 }], [{ _id: 2 }]],
  find: [
    [{}, { sort: { _id: -1 }, batchSize: 1 }],
    [{ _id: 2 }, { _id: 1 }],
  ],
  aggregate: [[[{ $match: first }]], [first]],
  countDocuments: [[], [2]],
  distinct: [['_id', first], [[1]]],
};

describeMongodb('a MongoDB collection', () => {
  for (const [method, [args, expected]] of Object.entries(WRITES)) {
    it(`writes with ${method}() in the transaction, and refuses to in a read-only one`, async () => {
      await store(2);
      const before = await look().find().toArray();
      const { tm, items } = await setUp();
      const write$ = items[method](...args);
      expect(await failure(write$.pipe(transactional(tm, { readOnly: true })))).to.be.instanceOf(
        IllegalTransactionStateError,
      );
      expect(await failure(concat(write$, boom$).pipe(transactional(tm)))).to.equal(boom);
      expect(await look().find().toArray()).to.eql(before);
      expect(await value(write$.pipe(transactional(tm)))).to.include(expected);
      expect(await look().find().toArray()).not.to.eql(before);
    });
  }

  it('sends findOneAndDelete() in the transaction, and refuses it in a read-only one', async () => {
    const { tm, items, proxy, insert } = await setUp();
    // The stand-in server refuses the form in which the driver sends it.
    proxy.inject('findAndModify', { instead: { ok: 1, value: first } });
    const delete$ = items.findOneAndDelete(first);
    expect(await failure(delete$.pipe(transactional(tm, { readOnly: true })))).to.be.instanceOf(
      IllegalTransactionStateError,
    );
    expect(await value(concat(insert(1), delete$).pipe(transactional(tm)))).to.eql(first);
    expect(proxy.commands[1]).to.include({ remove: true, autocommit: false });
  });

  for (const [method, [args, expected]] of Object.entries(READS)) {
    it(`reads the transaction's own writes with ${method}(), and may in a read-only one`, async () => {
      const { tm, items, insert } = await setUp();
      const read$ = items[method](...args);
      expect(await values(concat(insert(1), insert(2), read$).pipe(transactional(tm)))).to.eql([
        1,
        2,
        ...expected,
      ]);
      expect(await values(read$.pipe(transactional(tm, { readOnly: true })))).to.eql(expected);
    });
  }

  it('refuses a pipeline that writes in a read-only transaction, which can go on', async () => {
    const { tm, items, proxy } = await setUp();
    await tm.run(
      async () => {
        expect(await failure(items.aggregate([{ $out: 'copy' }]))).to.be.instanceOf(
          IllegalTransactionStateError,
        );
        expect(await failure(items.readBatches([{ $merge: 'copy' }], () => 1))).to.be.instanceOf(
          IllegalTransactionStateError,
        );
        expect(await value(items.findOne())).to.equal(null);
      },
      { readOnly: true },
    );
    expect(proxy.names()).to.eql(['find', 'commitTransaction']);
  });

  it("inserts afresh for each subscription, and leaves the caller's documents as they were", async () => {
    const { items } = await setUp();
    const document = Object.freeze({ n: 1 });
    const all$ = concat(
      items.insertOne(document),
      items.insertMany([document]),
      items.bulkWrite([{ insertOne: { document } }]),
    );
    await values(concat(all$, all$));
    expect(await look().countDocuments()).to.equal(6);
  });

  it('refuses a session or a signal of the caller, and options that are no object', async () => {
    const { items, client } = await setUp();
    await client.withSession(async (session) => {
      expect(() => items.insertOne({}, { session })).to.throw(TypeError, '"session"');
      expect(() => items.readBatches({}, () => 1, { session })).to.throw(TypeError, '"session"');
    });
    expect(() => items.find({}, { signal: AbortSignal.abort() })).to.throw(TypeError, '"signal"');
    expect(() => items.updateOne({}, raise, () => undefined)).to.throw(TypeError, 'options of updateOne()');
  });

  it("leaves an operation's own concerns out in a transaction, where the server would refuse them", async () => {
    const { tm, items, proxy } = await setUp();
    const concerns = { readConcern: 'majority', writeConcern: { w: 1 }, readPreference: 'nearest' };
    await values(
      concat(items.findOneAndUpdate(first, raise, concerns), items.find({}, concerns)).pipe(
        transactional(tm),
      ),
    );
    expect(
      proxy.commands.slice(0, 2).map(({ readConcern, writeConcern }) => readConcern?.level ?? writeConcern),
    ).to.eql([undefined, undefined]);
  });

  it('can be in another database than the default one', async () => {
    const { db, proxy } = await setUp();
    proxy.inject('distinct', { instead: { ok: 1, values: [] } });
    await value(db.collection('item', 'other').distinct('_id'));
    expect(proxy.commands[0].$db).to.equal('other');
  });

  describe('read in batches', () => {
    for (const [count, sizes] of [
      [0, []],
      [4, [2, 2]],
      [5, [2, 2, 1]],
    ] as const) {
      it(`hands over ${count} documents in order, never an empty batch, and emits the count`, async () => {
        await store(5);
        const { items } = await setUp();
        const filter = { _id: { $lte: count } };
        for (const [query, options] of [
          [filter, { sort: { _id: 1 } }],
          [[{ $match: filter }, { $sort: { _id: 1 } }], {}],
        ]) {
          const batches: number[][] = [];
          const handler = (documents) => batches.push(documents.map(({ _id }) => _id));
          expect(await values(items.readBatches(query, handler, { ...options, batchSize: 2 }))).to.eql([
            count,
          ]);
          expect(batches.map(({ length }) => length)).to.eql(sizes);
          expect(batches.flat()).to.eql(ids(count));
        }
      });
    }

    it('fetches the next batch only when the handler has finished, and needs no transaction', async () => {
      await store(5);
      const { items, proxy } = await setUp();
      const seen: unknown[] = [];
      const handler = () =>
        new Promise(setImmediate).then(() => seen.push([proxy.commands.length, currentTransaction()]));
      await value(items.readBatches({}, handler, { batchSize: 2 }));
      expect(seen).to.eql(ids(3).map((count) => [count, undefined]));
      expect(proxy.names()).to.eql(['find', 'getMore', 'getMore']);
    });

    it('sees the writes of its transaction, and lets the handler write in it', async () => {
      const { tm, items, insert } = await setUp({ max: 1 });
      const copy$ = items.readBatches({ _id: { $lt: 10 } }, ([{ _id }]) => insert(_id + 10), {
        batchSize: 1,
      });
      await values(concat(insert(1), insert(2), copy$).pipe(transactional(tm)));
      await failure(
        concat(
          items.readBatches(first, () => insert(99)),
          boom$,
        ).pipe(transactional(tm)),
      );
      expect(await committed()).to.eql([1, 2, 11, 12]);
    });

    it('closes its cursor after an error and an unsubscription, in a transaction or not', async () => {
      await store(3);
      const { tm, items, proxy } = await setUp();
      const leave = new Subject<void>();
      const stopEarly = async () => {
        await failure(items.readBatches({}, () => boom$, { batchSize: 1 }));
        await values(
          items.readBatches({}, () => (leave.next(), NEVER), { batchSize: 1 }).pipe(takeUntil(leave)),
        );
      };
      await stopEarly();
      await tm.run(stopEarly);
      await until(
        'four cursors are closed',
        () => proxy.names().filter((name) => name === 'killCursors').length === 4,
      );
      // The check after the spec finds a cursor that a rollback leaves open in the driver.
      expect(
        await failure(items.readBatches({}, () => boom$, { batchSize: 1 }).pipe(transactional(tm))),
      ).to.equal(boom);
    });

    it('does not wait for ever to close its cursor', async () => {
      await store(3);
      const { tm, items, insert, proxy, client } = await setUp();
      void proxy.on('killCursors', 'stall');
      const stopEarly$ = items.readBatches({}, () => boom$, { batchSize: 1 }).pipe(swallow);
      await value(concat(stopEarly$, insert(4)).pipe(transactional(tm)));
      expect(await committed()).to.eql(ids(4));
      proxy.dropConnections();
      await until('the driver has let go of it', () => client.s.activeCursors.size === 0);
    });

    it('refuses a bad query, handler or batch size', async () => {
      const { items } = await setUp();
      expect(() => items.readBatches(() => 1)).to.throw(TypeError, 'a filter or a pipeline');
      expect(() => items.readBatches({})).to.throw(TypeError, 'handler');
      expect(() => items.readBatches({}, () => 1, { batchsize: 2 })).to.throw(TypeError, '"batchsize"');
    });
  });
});
