import type { MongoClient } from 'mongodb';
import { UnsupportedTransactionOptionError } from '../errors';

const capable = new WeakSet<MongoClient>();

/** Refuses a standalone server, whose own error the driver replaces with advice about retryable writes. */
export async function checkDeployment(
  client: MongoClient,
  signal: AbortSignal,
  transactionName: string | undefined,
): Promise<void> {
  const { setName, msg } = await client
    .db('admin')
    .command({ hello: 1 }, { readPreference: 'primary', signal });
  if (setName === undefined && msg !== 'isdbgrid') {
    throw new UnsupportedTransactionOptionError(
      'This MongoDB server is a standalone one, and only replica sets and sharded clusters have ' +
        'transactions. One member is enough: start mongod with --replSet and run rs.initiate().',
      { transactionName },
    );
  }
  capable.add(client);
}

export function isKnownCapable(client: MongoClient): boolean {
  return capable.has(client);
}
