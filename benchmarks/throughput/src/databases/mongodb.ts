import { MongoClient } from 'mongodb';
import { laneCollections } from '../workloads/lane-collections.mjs';
import { LANES } from '../workloads/orders.mjs';
import { throwaway } from './throwaway.mjs';

const { mongodbIsMissing, startMongodb } = throwaway('mongodb');

const ENTRIES = { entry: { $exists: true } };

const balanceOf = (accounts) => accounts.reduce((sum, { balance }) => sum + balance, 0);

export const mongodb = {
  title: 'MongoDB',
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
    const lanes = laneCollections(client.db());
    const inEachLane = (operation) => Promise.all(lanes.map(operation));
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
