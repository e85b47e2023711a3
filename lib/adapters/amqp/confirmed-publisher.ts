import { checkOptions } from '../../core/options/checks';
import { jsonOf, type RelayedMessage, undeliverable } from '../relaying/relayed-message';
import { type ConfirmedPublisherOptions, DEFAULT_REPLY_TIMEOUT, PUBLISHER_CHECKS } from './amqp-options';
import { type AmqpConnection, checkConnection } from './driver';
import { aShortString, type OutgoingMessage, outgoingMessage } from './outgoing-message';
import { Publisher } from './publisher';

/**
 * A handler for an outbox's relay. It publishes the payload as persistent JSON, with the topic as its routing
 * key and the id as its `messageId`, and resolves only when the broker has confirmed that a queue has it.
 */
export function confirmedPublisher(
  connection: AmqpConnection,
  options: ConfirmedPublisherOptions,
): (message: RelayedMessage) => Promise<void> {
  checkConnection(connection, 'confirmedPublisher()');
  const given = checkOptions(options, PUBLISHER_CHECKS, 'confirmedPublisher options');
  const exchange = aShortString(given.exchange, '"exchange" in confirmedPublisher options');
  const publisher = new Publisher(connection, given.replyTimeout ?? DEFAULT_REPLY_TIMEOUT);
  return async (message) => publisher.publish(encode(exchange, message));
}

function encode(exchange: string, { id, topic, payload, headers }: RelayedMessage): OutgoingMessage {
  try {
    const properties = { messageId: id, contentType: 'application/json', headers, mandatory: true };
    return outgoingMessage(exchange, topic, jsonOf(payload), properties);
  } catch (error) {
    throw error instanceof TypeError ? undeliverable(error) : error;
  }
}
