import { expect } from 'chai';
import type { Suite } from 'mocha';
import { MongoClient, type MongoClientOptions } from 'mongodb';
import { map } from 'rxjs';
import { mongodbIsMissing, startMongodb } from '../../throwaway-servers/mongodb';
import type { Database } from '../../throwaway-servers/server';
import { MongoAdapter, type MongoAdapterOptions } from '../../lib/adapters/mongodb';
import { afterSpec, manage } from './clean-up';
import { startMongodbProxy } from './mongodb-proxy';
import { until } from './server';
import { describeIfPresent } from './skips';

let database: Database;
let witness: MongoClient;
let primary: string;

export function describeMongodb(title: string, body: (this: Suite) => void) {
  describeIfPresent('MongoDB', mongodbIsMissing, title, function () {
    before(async function () {
      this.timeout(120_000);
      if (database) return;
      database = await startMongodb();
      witness = new MongoClient(database.url);
      ({ primary } = await witness.db('admin').command({ hello: 1 }));
      if (!primary)
        throw new Error('MONGODB_URL must name a replica set, and not a standalone server or mongos.');
      // On MongoDB, concurrent transactions that each create the collection would conflict.
      await look().insertOne({ _id: 0 });
      await look().deleteMany({});
    });
    beforeEach(() => afterSpec('data', () => look().deleteMany({})));
    body.call(this);
  });
}

export async function stopMongodb() {
  await witness?.close();
  await database?.stop();
}

/** The collection `item`, on a client that the library knows nothing of. */
export const look = () => witness.db().collection<{ _id: number }>('item');

export const committed = async () =>
  (await look().find().toArray()).map(({ _id }) => _id).sort((a, b) => a - b);

export async function startProxy() {
  const proxy = await startMongodbProxy(primary);
  return { ...proxy, url: database.url.replace(/(?<=\/\/(.*@)?)[^/@]+(?=\/)/, proxy.address) };
}

interface Setup {
  max?: number;
  loadBalanced?: boolean;
  client?: MongoClientOptions;
  adapter?: MongoAdapterOptions;
}

/** A client behind a proxy of its own, an adapter and a manager, which are checked for leaks after the spec. */
export async function setUp({ max = 4, loadBalanced, client: clientOptions, adapter }: Setup = {}) {
  const proxy = await startProxy();
  const url = new URL(proxy.url);
  if (loadBalanced) {
    for (const option of ['replicaSet', 'directConnection']) url.searchParams.delete(option);
    url.searchParams.set('loadBalanced', 'true');
  }
  // A network error makes the driver look for the server again, by default no sooner than after 500 ms.
  const client = new MongoClient(url.href, {
    maxPoolSize: max,
    minHeartbeatFrequencyMS: 10,
    serverMonitoringMode: 'poll',
    ...clientOptions,
  });
  await client.connect();
  const db = new MongoAdapter(client, adapter);
  afterSpec('leaks', async () => {
    await until('every session has ended', () => client.s.activeSessions.size === 0);
    expect(client.s.activeCursors?.size ?? 0, 'open cursors').to.equal(0);
  });
  afterSpec('pools', () => client.close());

  const items = db.collection<{ _id: number; [field: string]: unknown }>('item');
  const insert = (id: number) => items.insertOne({ _id: id }).pipe(map(() => id));
  return { proxy, client, db, ...manage(db), items, insert };
}
