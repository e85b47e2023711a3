import { MongoClient } from 'mongodb';
import { POOL_SIZE } from '../workloads/catalogue.mjs';
import { laneCollections } from '../workloads/lane-collections.mjs';
import { entriesOf } from '../workloads/orders.mjs';

export async function open(url) {
  const client = await MongoClient.connect(url, { maxPoolSize: POOL_SIZE });
  const lanes = laneCollections(client.db());
  const transaction = (work) => client.withSession((session) => session.withTransaction(work));

  const workloads = {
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
