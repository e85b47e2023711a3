import { existsSync } from 'node:fs';
import path from 'node:path';
import { MongoClient } from 'mongodb';
import { type Database, freshSchemaName, givenServer, type Server, startServer } from './server';

const JONGODB = path.join(__dirname, '../node_modules/@jongodb/memory-server-bin-linux-x64-gnu/bin/jongodb');

/** What to do about it, if the stand-in for MongoDB is not there. */
export const jongodbIsMissing: string | undefined = existsSync(JONGODB)
  ? undefined
  : 'npm ci installs a stand-in on Linux x64 with glibc. Elsewhere, set MONGODB_URL to a replica set.';

/** What to do about it, if there is no server to be had. */
export const mongodbIsMissing: string | undefined = process.env.MONGODB_URL ? undefined : jongodbIsMissing;

/** An empty database on a throwaway jongodb, or on the replica set that `MONGODB_URL` names. */
export async function startMongodb(): Promise<Database> {
  if (mongodbIsMissing) throw new Error(`There is no MongoDB server. ${mongodbIsMissing}`);
  const given = givenServer('MONGODB_URL', 'mongodb://host/?replicaSet=rs0');
  const server = given ?? (await startServer('jongodb', [JONGODB]));
  const schema = freshSchemaName();
  return {
    url: withDatabase(server.url, schema),
    schema,
    stop: given ? () => drop(given, schema) : server.stop,
  };
}

/** A throwaway jongodb that says it is no member of a replica set. */
export const startStandaloneMongodb = (): Promise<Server> => startServer('jongodb', [JONGODB, 'standalone']);

/** `URL` cannot read a list of hosts. A database in the path is also where the user is defined. */
function withDatabase(url: string, database: string): string {
  const [, servers, authSource, query] = /^(.*?:\/\/[^/?]*)\/?([^?]*)\??(.*)$/.exec(url) ?? [];
  const options = new URLSearchParams(query);
  if (servers?.includes('@') && !options.has('authSource')) options.set('authSource', authSource || 'admin');
  return `${servers}/${database}${options.size > 0 ? '?' : ''}${options}`;
}

async function drop({ url }: Server, database: string): Promise<void> {
  const client = new MongoClient(url);
  await client
    .db(database)
    .dropDatabase()
    .finally(() => client.close());
}
