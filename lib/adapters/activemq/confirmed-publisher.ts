import { lastValueFrom, type Observable } from 'rxjs';
import { ReactiveTransactionManager } from '../../core/manager/reactive-transaction-manager';
import { transactional } from '../../core/operators/transactional';
import { invalid } from '../../core/options/checks';
import { jsonOf, type RelayedMessage, undeliverable } from '../relaying/relayed-message';
import { ActiveMqAdapter } from './activemq-adapter';

/**
 * A handler for an outbox's relay. It sends the payload as persistent JSON text to the destination that the topic
 * names, with the id as its `correlationId`, the key as its `groupId` and the headers as its properties. It resolves
 * only when the broker has committed the message.
 */
export function confirmedPublisher(adapter: ActiveMqAdapter): (message: RelayedMessage) => Promise<void> {
  if (!(adapter instanceof ActiveMqAdapter))
    throw invalid('adapter of confirmedPublisher()', adapter, 'an ActiveMqAdapter');
  const manager = new ReactiveTransactionManager(adapter);
  // In a caller's transaction the message would only be buffered when the relay deletes its row.
  return async (message) =>
    lastValueFrom(sendOf(adapter, message).pipe(transactional(manager, { propagation: 'REQUIRES_NEW' })));
}

function sendOf(
  adapter: ActiveMqAdapter,
  { id, topic, key, payload, headers }: RelayedMessage,
): Observable<void> {
  try {
    return adapter.send(topic, jsonOf(payload), { correlationId: id, groupId: key, properties: headers });
  } catch (error) {
    throw error instanceof TypeError ? undeliverable(error) : error;
  }
}
