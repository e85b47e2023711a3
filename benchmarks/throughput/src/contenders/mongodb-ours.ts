import { MongoClient } from 'mongodb';
import { concat, EMPTY, merge } from 'rxjs';
import { ReactiveTransactionManager } from '../../../../dist/index.js';
import { MongoAdapter, type MongoCollection } from '../../../../dist/adapters/mongodb/index.js';
import { POOL_SIZE } from '../workloads/catalogue.js';
import { laneCollections, type LaneDocument } from '../workloads/lane-collections.js';
import { entriesOf } from '../workloads/orders.js';
import { commit } from '../workloads/with-observables.js';
import type { OpenContender } from './contender.js';

export async function open(url: string): Promise<OpenContender> {
  const client = await MongoClient.connect(url, { maxPoolSize: POOL_SIZE });
  const db = new MongoAdapter(client);
  const tm = new ReactiveTransactionManager(db);
  const lanes = laneCollections<MongoCollection<LaneDocument>>(db);

  const workloads: OpenContender['workloads'] = {
    transfer: ({ lane, from, to, debit, credit }) =>
      commit(
        tm,
        concat(
          lanes[lane].updateOne({ _id: from }, { $inc: { balance: -debit } }),
          lanes[lane].updateOne({ _id: to }, { $inc: { balance: credit } }),
        ),
      ),
    inserts: (order) =>
      commit(tm, merge(...entriesOf(order).map((entry) => lanes[order.lane].insertOne({ entry })))),
    empty: () => commit(tm, EMPTY),
  };
  return { workloads, close: () => client.close() };
}
