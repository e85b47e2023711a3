import type { Document, MongoClient } from 'mongodb';
import { CannotCreateTransactionError, UnsupportedTransactionOptionError } from '../../core/errors';
import { NoAnswerError, withTimeLimit } from './time-limit';

/**
 * The clients whose deployments have transactions. Every member gives the same answer, so a failover changes nothing. A
 * refusal is not remembered.
 */
const capable = new WeakSet<MongoClient>();

/** Refuses a standalone server, whose own error the driver replaces with advice about retryable writes. */
export async function checkDeployment(
  client: MongoClient,
  acquireTimeout: number,
  cancelSignal: AbortSignal,
  transactionName: string | undefined,
): Promise<void> {
  const hello = (signal: AbortSignal): Promise<Document> =>
    client.db('admin').command({ hello: 1 }, { readPreference: 'primary', signal });
  const { setName, msg } = await withTimeLimit(acquireTimeout, hello, cancelSignal).catch(
    (error: unknown) => {
      if (!(error instanceof NoAnswerError)) throw error;
      throw new CannotCreateTransactionError(
        `MongoDB did not answer within ${acquireTimeout} ms. Check that its primary can be reached and what ` +
          "holds the driver's pool, or raise acquireTimeout.",
        { transactionName },
      );
    },
  );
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
