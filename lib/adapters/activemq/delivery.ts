import type { BrokerDelivery } from '../listening/broker';
import type { ActiveMqSession, Receipt } from './activemq-session';
import type { BrokerConnection } from './broker-connection';
import { BrokerTransaction } from './broker-transaction';
import { deadLetterOf } from './dead-letter';
import type { Destination } from './destination';
import { type ActiveMqMessage, incomingMessage } from './incoming-message';
import { ACK_TYPE, type Decoded, type Draft, type MessageKind, recordOf } from './openwire/records';

/** The consumer that a delivery came from. */
export interface DeliveryOwner {
  readonly connection: BrokerConnection;
  readonly deadLetterQueue: Destination;
  readonly maxFrameSize: number;
  /** An attempt at the delivery has ended. If it is settled, the broker will not deliver it again. */
  attempted(delivery: Delivery, isSettled: boolean): void;
}

/** The cause for a message that is not read because it has expired. */
class Expiry extends Error {}

/** One message that the broker has dispatched. It stays valid through rollbacks, for as long as its connection lasts. */
export class Delivery implements BrokerDelivery<ActiveMqMessage, ActiveMqSession>, Receipt {
  readonly attempt: number;
  readonly ack: Draft<'MessageAck'>;
  /** Whether it was offered to the handler. */
  wasRead = false;
  readonly #owner: DeliveryOwner;
  readonly #message: Decoded<MessageKind>;
  /** By `performance.now()`. It is reckoned from the broker's clock, which is the one that decides. */
  readonly #expiresAt: number;

  constructor(owner: DeliveryOwner, dispatch: Decoded<'MessageDispatch'>, message: Decoded<MessageKind>) {
    const { messageId, expiration, brokerOutTime } = message;
    this.#owner = owner;
    this.#message = message;
    this.#expiresAt = expiration > 0n ? performance.now() + Number(expiration - brokerOutTime) + 1 : Infinity;
    this.attempt = Math.max(dispatch.redeliveryCounter, message.redeliveryCounter, 0) + 1;
    // The broker checks a range of one against what it has dispatched. An individual acknowledgement that matches
    // nothing is ignored, and the rest of its transaction would commit.
    this.ack = {
      kind: 'MessageAck',
      ackType: ACK_TYPE.standard,
      destination: dispatch.destination,
      consumerId: dispatch.consumerId,
      transactionId: undefined,
      firstMessageId: messageId,
      lastMessageId: messageId,
      messageCount: 1,
    };
  }

  get connection(): BrokerConnection {
    return this.#owner.connection;
  }

  /** The broker's number for the message. */
  get sequenceId(): bigint | undefined {
    return recordOf(this.#message.messageId, ['MessageId'])?.brokerSequenceId;
  }

  read(attempt: number): ActiveMqMessage {
    if (this.#expiresAt < Infinity && performance.now() > this.#expiresAt) {
      throw new Expiry(
        "A message expired while it waited for the handler, and is left to the broker's policy.",
      );
    }
    this.wasRead = true;
    return incomingMessage(this.#message, attempt, this.#owner.maxFrameSize);
  }

  acknowledge(session: ActiveMqSession): void {
    session.acknowledge(this);
  }

  ended(isAcknowledged: boolean): void {
    this.#owner.attempted(this, isAcknowledged);
  }

  /** The broker has no command that raises its count. It adds one when the consumer closes. */
  countFailure(): void {
    this.ended(false);
  }

  async deadLetter(cause: unknown, attempts: number): Promise<void> {
    const { connection, deadLetterQueue } = this.#owner;
    this.ended(false);
    if (cause instanceof Expiry) {
      await connection.request(connection.command({ ...this.ack, ackType: ACK_TYPE.expired }, 'an expiry'));
    } else {
      const messages = [deadLetterOf(this.#message, deadLetterQueue, cause, attempts)];
      const work = { messages, ack: this.ack, sizeLimit: Infinity, confirmsEach: true };
      const transaction = new BrokerTransaction(connection, connection.newTransactionId(), work);
      await transaction.stage();
      const reply = await transaction.commit();
      if (reply.outcome !== 'committed') throw reply.error;
    }
    this.ended(true);
  }
}
