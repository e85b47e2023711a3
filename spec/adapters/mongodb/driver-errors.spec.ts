import { expect } from 'chai';
import { concat } from 'rxjs';
import { transactional } from '../../../lib';
import { committed, describeMongodb, look, setUp } from '../../support/mongodb';
import { REPLIES } from '../../support/mongodb-proxy';
import { failure, ids, value, values } from '../../support/observe';
import { until } from '../../support/server';

const raw = ({ client }) => client.db().collection('item');

/** The command that each route sends first, and a way to write `_id` that starts with it. */
const ROUTES = {
  'insertOne()': ['insert', ({ insert }, _id) => insert(_id)],
  'insertMany()': ['insert', ({ items }, _id) => items.insertMany([{ _id }])],
  'readBatches()': [
    'find',
    ({ items, insert }, _id) =>
      concat(
        items.readBatches({}, () => undefined),
        insert(_id),
      ),
  ],
  'use()': [
    'insert',
    (fixture, _id) => fixture.db.use((session) => raw(fixture).insertOne({ _id }, { session })),
  ],
} as const;

describeMongodb('retry on MongoDB', () => {
  for (const [route, [command, write]] of Object.entries(ROUTES)) {
    it(`repeats all of 8 transactions whose connections drop together in ${route}`, async () => {
      const fixture = await setUp({ max: 8 });
      const { tm, proxy } = fixture;
      proxy.inject(command, { hold: true, times: 8 });
      const runs = ids(8).map((id) => values(write(fixture, id).pipe(transactional(tm, { retry: 5 }))));
      await until('all of them run', () => proxy.holding() === 8);
      proxy.dropConnections();
      const failures = (await Promise.allSettled(runs)).filter(({ status }) => status === 'rejected');
      expect(failures).to.eql([]);
      expect([await committed(), proxy.openTransactions()]).to.eql([ids(8), 0]);
    });

    it(`repeats a transaction that an overloaded server turns away in ${route}`, async () => {
      const fixture = await setUp({ client: { retryReads: false, retryWrites: false } });
      fixture.proxy.inject(command, { instead: REPLIES.overloaded });
      await values(write(fixture, 1).pipe(transactional(fixture.tm, { retry: 5 })));
      expect(await committed()).to.eql([1]);
    });
  }

  for (const isFirst of [true, false]) {
    it(`repeats ${isFirst ? "a client's first" : 'a later'} transaction that finds no server`, async () => {
      const { tm, insert, proxy, client } = await setUp({
        client: { serverSelectionTimeoutMS: 500, heartbeatFrequencyMS: 20 },
      });
      if (!isFirst) await value(insert(0).pipe(transactional(tm)));
      const isLost = new Promise((resolve) => client.once('serverHeartbeatFailed', resolve));
      proxy.setDown(true);
      proxy.dropConnections();
      await isLost;
      const names: string[] = [];
      const delay = (error) => (names.push(error.name), proxy.setDown(false), 0);
      await value(insert(1).pipe(transactional(tm, { retry: { count: 5, delay } })));
      expect([names[0], (await committed()).at(-1)]).to.eql(['MongoServerSelectionError', 1]);
    });
  }

  for (const [title, raise] of Object.entries({
    'in a NOT_SUPPORTED scope': ({ tm, items }) =>
      value(
        items.updateMany({}, { $inc: { n: 1 } }).pipe(transactional(tm, { propagation: 'NOT_SUPPORTED' })),
      ),
    'without the session': (fixture) => raw(fixture).updateMany({}, { $inc: { n: 1 } }),
  })) {
    it(`does not repeat a write whose reply was lost, and that use() made ${title}`, async () => {
      await look().insertOne({ _id: 1, n: 0 });
      const fixture = await setUp({ client: { retryWrites: false } });
      const { tm, db, proxy } = fixture;
      proxy.inject('update', { after: 'cut' });
      const work$ = db.use(async (session) => {
        await raw(fixture).findOne({}, { session });
        await raise(fixture);
      });
      const error = await failure(work$.pipe(transactional(tm, { retry: 3 })));
      expect([error.name, await look().findOne()]).to.eql(['MongoNetworkError', { _id: 1, n: 1 }]);
    });
  }
});
