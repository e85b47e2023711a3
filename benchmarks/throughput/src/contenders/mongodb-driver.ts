import { type ClientSession, type Collection, MongoClient } from 'mongodb';
import { POOL_SIZE } from '../workloads/catalogue.js';
import { laneCollections, type LaneDocument } from '../workloads/lane-collections.js';
import { entriesOf } from '../workloads/orders.js';
import type { OpenContender } from './contender.js';

export async function open(url: string): Promise<OpenContender> {
  const client = await MongoClient.connect(url, { maxPoolSize: POOL_SIZE });
  const lanes = laneCollections<Collection<LaneDocument>>(client.db());
  const transaction = (work: (session: ClientSession) => Promise<void>) =>
    client.withSession((session) => session.withTransaction(work));

  const workloads: OpenContender['workloads'] = {
    transfer: ({ lane, from, to, debit, credit }) =>
      transaction(async (session) => {
        await lanes[lane].updateOne({ _id: from }, { $inc: { balance: -debit } }, { session });
        await lanes[lane].updateOne({ _id: to }, { $inc: { balance: credit } }, { session });
      }),
    // The driver does not support parallel operations in a transaction.
    inserts: (order) =>
      transaction(async (session) => {
        for (const entry of entriesOf(order)) await lanes[order.lane].insertOne({ entry }, { session });
      }),
    empty: () => transaction(async () => {}),
  };
  return { workloads, close: () => client.close() };
}
