import type { Channel, ConsumeMessage } from 'amqplib';
import type { AdapterConnection, CommitReply, TransactionDefinition } from '../../core/adapter/adapter';
import { markAs } from '../../core/classification/classification';
import { CommitOutcomeUnknownError, type Failure, IllegalTransactionStateError } from '../../core/errors';
import { PartialCommitError } from '../listening/partial-commit-error';
import { StaleDeliveryError } from './amqp-errors';
import type { CommitQueue } from './commit-queue';
import type { ConsumerChannel } from './consumer-channel';
import type { DeadLetterReason } from './dead-letter';
import { isRefusalBeforeCommit } from './driver';
import { checkFrameSize } from './frame-size';
import type { OutgoingMessage } from './outgoing-message';
import type { Publisher } from './publisher';

export type Settlement = 'ack' | 'reject';

/** What a transaction needs of a delivery that it settles. */
export interface ClaimableDelivery {
  readonly channel: ConsumerChannel;
  readonly message: ConsumeMessage;
  /** Returns whether the caller now has the sole right to acknowledge it. */
  claim(): boolean;
  /** The claim's transaction has rolled back. */
  unclaim(): void;
  /** The claim's transaction has committed, or may have. */
  settle(): void;
  countFailure(): void;
  /** Resolves when the dead-letter queue has a copy. */
  copyToDeadLetters(reason: DeadLetterReason): Promise<void>;
}

/**
 * One transaction's publishes and acknowledgements, which stay in memory until its commit. It holds no channel:
 * an acknowledgement must go on the one that delivered, which other transactions need too.
 */
export class AmqpSession implements AdapterConnection {
  readonly #publisher: Publisher;
  /** Commits a transaction that settles no delivery, and so needs no consumer's channel. */
  readonly #shared: CommitQueue;
  readonly #messages: OutgoingMessage[] = [];
  #claims = new Map<ClaimableDelivery, Settlement>();
  #definition: TransactionDefinition | undefined;
  #commitBlocker: Failure | undefined;

  constructor(publisher: Publisher, shared: CommitQueue) {
    this.#publisher = publisher;
    this.#shared = shared;
  }

  begin(definition: TransactionDefinition): void {
    this.#definition = definition;
  }

  async publish(message: OutgoingMessage): Promise<void> {
    if (!this.#definition) return this.#publisher.publish(message);
    this.#checkWritable();
    await this.#publisher.topology.check(message);
    this.#messages.push(message);
  }

  async settle(delivery: ClaimableDelivery, settlement: Settlement): Promise<void> {
    try {
      this.#claim(delivery, settlement);
    } catch (error) {
      // The commit is blocked even if the user catches this error. The message comes again, so what was published for
      // it would be published twice.
      this.#commitBlocker ??= { error };
      throw error;
    }
    if (this.#definition) return;
    const reply = await this.commit().catch((cause: unknown) => {
      const message =
        'An acknowledgement was sent and no answer came, so the message may or may not come again.';
      throw new CommitOutcomeUnknownError(message, { cause });
    });
    if (reply.outcome !== 'committed') throw reply.error;
  }

  async commit(): Promise<CommitReply> {
    // From here on, `release()` must not give these claims up.
    const claims = this.#claims;
    this.#claims = new Map();
    const deliveries = [...claims.keys()];
    let reply: CommitReply | undefined;
    try {
      reply = await this.#send(claims);
      return reply.outcome === 'mixed'
        ? { ...reply, error: await this.#handlePartialCommit(claims, reply.error) }
        : reply;
    } finally {
      if (reply?.outcome !== 'committed') this.#publisher.topology.forget();
      for (const delivery of deliveries) applyOutcome(delivery, reply);
    }
  }

  stopCommit(reason: unknown): void {
    this.#commitBlocker ??= { error: reason };
  }

  rollback(): void {
    for (const delivery of this.#claims.keys()) delivery.unclaim();
    this.#claims.clear();
  }

  release(): void {
    this.rollback();
  }

  #claim(delivery: ClaimableDelivery, settlement: Settlement): void {
    this.#checkWritable();
    if (this.#claims.get(delivery) === settlement) return;
    const transactionName = this.#definition?.name;
    const [first] = this.#claims.keys();
    if (first && first.channel !== delivery.channel) {
      throw new IllegalTransactionStateError(
        'Deliveries of two consumers came on two channels, which RabbitMQ cannot commit together. Settle them ' +
          'in a transaction each.',
        { transactionName },
      );
    }
    if (!delivery.claim()) {
      throw new StaleDeliveryError(
        'The delivery is settled already, or went back to the broker after a failure, its ackTimeout or the ' +
          'end of its consumer. Nothing was sent. If it went back, it comes again as a new delivery.',
        { transactionName },
      );
    }
    this.#claims.set(delivery, settlement);
  }

  #checkWritable(): void {
    if (!this.#definition?.readOnly) return;
    throw markAs(
      'read-only',
      new IllegalTransactionStateError(
        "A read-only transaction cannot publish or settle a message. Leave readOnly out, or use 'REQUIRES_NEW'.",
        { transactionName: this.#definition.name },
      ),
    );
  }

  /** Rejects if the outcome is unknown. */
  async #send(claims: ReadonlyMap<ClaimableDelivery, Settlement>): Promise<CommitReply> {
    const [first] = claims.keys();
    if (this.#commitBlocker) return { outcome: 'rolled-back', error: this.#commitBlocker.error };
    if (!first && this.#messages.length === 0) return { outcome: 'committed' };
    try {
      // The copies are made before the commit. Inside it, a queue that refused a copy would not stop the
      // acknowledgement.
      for (const [delivery, settlement] of claims) {
        if (settlement === 'reject' && delivery.channel.isOpen) await delivery.copyToDeadLetters('rejected');
      }
    } catch (error) {
      return { outcome: 'rolled-back', error };
    }
    return (first?.channel.commitQueue ?? this.#shared).commit((channel) =>
      this.#write(channel, claims.keys()),
    );
  }

  #write(channel: Channel, deliveries: Iterable<ClaimableDelivery>): void {
    if (this.#commitBlocker) throw this.#commitBlocker.error;
    // The sizes are checked again, since a connection that has recovered may have reached a node with another limit.
    for (const { frameSize } of this.#messages) checkFrameSize(frameSize, channel);
    const publish = ({ exchange, routingKey, content, options }: OutgoingMessage): boolean =>
      channel.publish(exchange, routingKey, content, options);
    for (const message of this.#messages) if (!message.isDirectReply) publish(message);
    for (const { message } of deliveries) channel.ack(message);
    // Up to RabbitMQ 4.1, direct replies do not wait for the commit. They go last, so that the broker ignores them if
    // it refuses anything else.
    for (const message of this.#messages) if (message.isDirectReply) publish(message);
  }

  /**
   * Makes the error for a partial commit. Its deliveries have left their queue while some of its messages were lost, so
   * each acknowledged delivery is first copied to the dead-letter queue.
   */
  async #handlePartialCommit(
    claims: ReadonlyMap<ClaimableDelivery, Settlement>,
    cause: unknown,
  ): Promise<Error> {
    const acknowledged = [...claims].filter(([, settlement]) => settlement === 'ack');
    const copies = await Promise.allSettled(
      acknowledged.map(([delivery]) => delivery.copyToDeadLetters('partial-commit')),
    );
    const copyNote = copies.every(({ status }) => status === 'fulfilled')
      ? ' The dead-letter queue has a copy of each delivery that it acknowledged.'
      : ' Not every delivery that it acknowledged could be copied to the dead-letter queue.';
    return new PartialCommitError(
      'RabbitMQ found no queue for a message, or a queue refused one, and the rest of the transaction took ' +
        `effect.${copies.length > 0 ? copyNote : ''} Repair the route, and publish only what is missing.`,
      { transactionName: this.#definition?.name, cause },
    );
  }
}

/**
 * Tells a delivery how its commit ended. With no `reply` the channel is gone, and the broker decides whether the
 * message comes again.
 */
function applyOutcome(delivery: ClaimableDelivery, reply: CommitReply | undefined): void {
  if (reply?.outcome !== 'rolled-back') {
    delivery.settle();
    return;
  }
  // A lost channel counts against no message, except the one whose transaction made the broker close it.
  if (isRefusalBeforeCommit(reply.error)) delivery.countFailure();
  delivery.unclaim();
}
