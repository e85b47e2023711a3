import { checkOptions } from '../../core/options/checks';
import { undeliverable } from './amqp-errors';
import { type ConfirmedPublisherOptions, DEFAULT_REPLY_TIMEOUT, PUBLISHER_CHECKS } from './amqp-options';
import { type AmqpConnection, checkConnection } from './driver';
import { aShortString, type OutgoingMessage, outgoingMessage } from './outgoing-message';
import { Publisher } from './publisher';

/** What an outbox's relay hands over. */
interface RelayedMessage {
  readonly id: string;
  readonly topic: string;
  readonly key: string | undefined;
  readonly payload: unknown;
  readonly headers: Readonly<Record<string, string>>;
}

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
    const json = JSON.stringify(payload) as string | undefined;
    if (json === undefined)
      throw new TypeError('Invalid payload of a message: expected what JSON can carry.');
    const properties = { messageId: id, contentType: 'application/json', headers, mandatory: true };
    return outgoingMessage(exchange, topic, json, properties);
  } catch (error) {
    throw error instanceof TypeError ? undeliverable(error) : error;
  }
}
