import { type Collection, MongoClient } from 'mongodb';
import { laneCollections, type LaneDocument } from '../workloads/lane-collections.js';
import { LANES } from '../workloads/orders.js';
import type { Connection, Database } from './database.js';
import { throwaway } from './throwaway.js';

const { mongodbIsMissing, startMongodb } = throwaway('mongodb');

interface MongoConnection extends Connection {
  readonly client: MongoClient;
}

const ENTRIES = { entry: { $exists: true } };

const balanceOf = (accounts: LaneDocument[]) => accounts.reduce((sum, { balance }) => sum + balance!, 0);

export const mongodb: Database<MongoConnection> = {
  title: 'MongoDB',
  isOnRequest: true,
  isMissing: mongodbIsMissing && 'jongodb, the stand-in server, is not installed for this platform',
  settings: [],
  // As few as the lanes allow, since jongodb copies all data for each transaction.
  accounts: 2 * LANES,
  workloads: ['transfer', 'inserts', 'empty'],
  start: startMongodb,

  async connect(url) {
    const client = await MongoClient.connect(url, { maxPoolSize: 1 });
    return { client, ping: () => client.db().command({ ping: 1 }), close: () => client.close() };
  },

  async createLedger({ client }) {
    const lanes = laneCollections<Collection<LaneDocument>>(client.db());
    const inEachLane = <T>(operation: (lane: Collection<LaneDocument>, index: number) => Promise<T>) =>
      Promise.all(lanes.map(operation));
    await inEachLane((lane, index) =>
      lane.insertMany([index, LANES + index].map((_id) => ({ _id, balance: 0 }))),
    );

    return {
      async totals() {
        const documents = (await inEachLane((lane) => lane.find().toArray())).flat();
        const accounts = documents.filter(({ entry }) => !entry);
        return {
          payers: balanceOf(accounts.filter(({ _id }) => _id < LANES)),
          payees: balanceOf(accounts.filter(({ _id }) => _id >= LANES)),
          history: documents.length - accounts.length,
        };
      },
      clearHistory: () => inEachLane((lane) => lane.deleteMany(ENTRIES)),
      version: async () => 'jongodb, an in-memory stand-in that is not MongoDB',
    };
  },
};
