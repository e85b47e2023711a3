import type { ConsumeMessage } from 'amqplib';
import type { BrokerDelivery } from '../listening/broker';
import type { AmqpSession, ClaimableDelivery } from './amqp-session';
import type { ConsumerChannel } from './consumer-channel';
import type { DeadLetterReason } from './dead-letter';
import { type AmqpMessage, messageOf } from './delivery';
import { isFromStream } from './driver';
import { type FailureCounts, returnsOf } from './failure-counts';

interface Owner {
  readonly queue: string;
  readonly channel: ConsumerChannel;
  readonly failures: FailureCounts;
  /** The unsettled deliveries that have a count to save when the channel is closed. */
  readonly failed: Set<ListenedDelivery>;
}

/** A delivery of `listen()`, which lets one transaction at a time have it. So a claim needs no check of its own. */
export class ListenedDelivery implements BrokerDelivery<AmqpMessage, AmqpSession>, ClaimableDelivery {
  readonly channel: ConsumerChannel;
  readonly message: ConsumeMessage;
  /** A stream takes nothing back, so its messages are repeated from memory. */
  readonly requeue: (() => Promise<void>) | undefined;
  attempt: number;
  failures: number;
  readonly #owner: Owner;

  constructor(owner: Owner, message: ConsumeMessage) {
    this.#owner = owner;
    this.channel = owner.channel;
    this.message = message;
    this.failures = owner.failures.take(owner.queue, message);
    this.attempt = Math.max(this.failures, returnsOf(message)) + 1;
    this.requeue = isFromStream(message) ? undefined : () => this.#requeue();
    if (this.failures > 0) owner.failed.add(this);
  }

  read(attempt: number): AmqpMessage {
    this.attempt = attempt;
    return messageOf(this.message, attempt);
  }

  acknowledge(session: AmqpSession): Promise<void> {
    return session.settle(this, 'ack');
  }

  claim(): boolean {
    return true;
  }

  unclaim(): void {
    // The listener learns of the rollback from its scope.
  }

  settle(): void {
    this.#owner.failed.delete(this);
  }

  countFailure(): void {
    this.failures = this.attempt;
    this.#owner.failed.add(this);
  }

  /** Leaves the count for the message's next delivery. */
  saveFailureCount(): void {
    const { failed, failures, queue } = this.#owner;
    if (failed.delete(this)) failures.put(queue, this.message, this.failures);
  }

  copyToDeadLetters(reason: DeadLetterReason): Promise<void> {
    return this.channel.copyToDeadLetters(this.message, { reason, attempts: this.attempt });
  }

  /** In one transaction, a queue that refused the copy would not stop the acknowledgement. */
  async deadLetter(error: unknown, attempts: number): Promise<void> {
    const { channel, message } = this;
    await channel.copyToDeadLetters(message, { reason: 'failed', attempts, failure: { error } });
    try {
      await channel.settle(message, 'ack');
      this.settle();
    } catch (cause) {
      channel.close(cause);
    }
  }

  #requeue(): Promise<void> {
    this.saveFailureCount();
    return this.channel.settle(this.message, 'requeue');
  }
}
