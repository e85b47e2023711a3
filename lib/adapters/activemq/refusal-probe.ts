import type { BrokerConnection } from './broker-connection';
import { BrokerTransaction } from './broker-transaction';
import type { OutgoingMessage } from './outgoing-message';
import { isMarkedRollbackOnly } from './refusals';

/** No such queue exists, so the broker refuses this. It logs the name, which therefore explains itself. */
const REFUSED: OutgoingMessage = {
  record: {
    kind: 'Message',
    destination: {
      kind: 'TempQueue',
      name: 'rxjs-transactional-checks-that-a-refusal-fails-its-transaction:1',
    },
  },
  timeToLive: undefined,
};

/**
 * Finds out whether the broker fails a local transaction after it has refused a part that asked for no answer. That is
 * its default, but `rollbackOnlyOnAsyncException` turns it off, and nothing on the wire says so.
 *
 * It matters because the broker syncs its journal for each part that does ask for an answer.
 */
export class RefusalProbe {
  /** It holds while the connection that found it is open, since the broker cannot have restarted until then. */
  #finding: { readonly by: BrokerConnection; readonly verdict: Promise<boolean> } | undefined;

  failsTransactions(connection: BrokerConnection): Promise<boolean> {
    const finding = this.#finding;
    if (finding && !finding.by.failure && finding.by.broker.id === connection.broker.id)
      return finding.verdict;
    // A probe that loses its connection proves nothing, and `false` is safe on every broker.
    const verdict = probe(connection).catch(() => false);
    this.#finding = { by: connection, verdict };
    return verdict;
  }
}

async function probe(connection: BrokerConnection): Promise<boolean> {
  const work = { messages: [REFUSED], ack: undefined, sizeLimit: Infinity, confirmsEach: false };
  const transaction = new BrokerTransaction(connection, connection.newTransactionId(), work);
  const reply = await transaction.commit();
  return reply.outcome === 'rolled-back' && isMarkedRollbackOnly(reply.error);
}
