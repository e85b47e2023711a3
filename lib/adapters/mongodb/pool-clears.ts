import type { MongoClient } from 'mongodb';

const counts = new WeakMap<MongoClient, number>();

/** How often the driver has given up all its connections to a server, since the first call for `client`. */
export function poolClearsOf(client: MongoClient): number {
  if (!counts.has(client)) {
    counts.set(client, 0);
    client.on('connectionPoolCleared', () => counts.set(client, poolClearsOf(client) + 1));
  }
  return counts.get(client) as number;
}
