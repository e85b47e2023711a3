import type { ConsumeMessage, Message } from 'amqplib';
import type { QueueSettings } from './amqp-options';
import type { ChannelHandle } from './channel-handle';
import { CommitQueue } from './commit-queue';
import { deadLetter, type DeadLetterHistory } from './dead-letter';
import { frameMaxOf, isNotFound } from './driver';
import type { FailureCounts } from './failure-counts';
import type { Publisher } from './publisher';
import type { TransactedChannel } from './transacted-channel';

/** What an adapter's consumers share. */
export interface ConsumerSetup {
  readonly timeout: number;
  readonly publisher: Publisher;
  readonly failures: FailureCounts;
  readonly openChannel: () => Promise<TransactedChannel>;
}

interface ChannelEvents {
  /** The channel is there, and nothing is consumed yet. If this closes it, nothing will be. */
  opened?(): void;
  received(message: ConsumeMessage): void;
  /** The channel is about to be closed. `what` continues the sentence "The consumer …". */
  cancelled?(what: string): void;
  /** The channel has ended, for whatever reason. */
  ended(what: string, cause: unknown): void;
}

/** One subscription to a queue at the broker, on a transacted channel of its own. */
export class ConsumerChannel {
  readonly commitQueue: CommitQueue;
  /** Resolves when the broker has accepted the subscription. After a rejection the channel may still be open. */
  readonly started: Promise<void>;
  readonly #settings: QueueSettings;
  readonly #publisher: Publisher;
  readonly #events: ChannelEvents;
  #handle: ChannelHandle | undefined;
  #tag: string | undefined;

  constructor(setup: ConsumerSetup, settings: QueueSettings, events: ChannelEvents) {
    this.#settings = settings;
    this.#publisher = setup.publisher;
    this.#events = events;
    const opening = setup.openChannel();
    this.commitQueue = new CommitQueue(() => opening, setup.timeout);
    this.started = opening.then(({ handle }) => this.#start(handle));
  }

  get hasOpened(): boolean {
    return this.#handle !== undefined;
  }

  get isOpen(): boolean {
    return this.#handle?.isOpen ?? false;
  }

  /** Asks for no more deliveries. Those that have come can still be settled. */
  cancel(): void {
    const handle = this.#handle;
    if (!handle?.isOpen) return;
    this.commitQueue.mutex
      .run(async () => this.#tag && handle.reply(handle.channel.cancel(this.#tag)))
      .catch((error: unknown) => handle.close(error));
  }

  close(cause?: unknown): void {
    this.#handle?.close(cause);
  }

  /** Resolves when the dead-letter queue has a copy. */
  async copyToDeadLetters(message: Message, history: DeadLetterHistory): Promise<void> {
    const frameMax = this.#handle ? frameMaxOf(this.#handle.channel) : Infinity;
    await this.#publisher.topology.ensureDeadLetterQueue(this.#settings);
    await this.#publisher.publish(deadLetter(this.#settings, message, history, frameMax));
  }

  /**
   * Commits a requeue or an acknowledgement by itself. If that fails, closing the channel is the only way left to give
   * the message back.
   */
  async settle(message: Message, how: 'ack' | 'requeue'): Promise<void> {
    const reply = await this.commitQueue.commit((channel) =>
      how === 'ack' ? channel.ack(message) : channel.reject(message, true),
    );
    if (reply.outcome !== 'committed') throw reply.error;
  }

  async #start(handle: ChannelHandle): Promise<void> {
    const { queue, prefetch } = this.#settings;
    const { topology } = this.#publisher;
    const { channel } = handle;
    this.#handle = handle;
    handle.onEnd = () =>
      this.#events.ended(this.#tag ? 'lost its channel or connection' : 'could not start', handle.cause);
    this.#events.opened?.();
    if (!handle.isOpen) return;
    // The queue is checked first, so that a misspelt name leaves no dead-letter queue behind.
    await topology.requireQueue(queue);
    await topology.ensureDeadLetterQueue(this.#settings).catch((error: unknown) => {
      // The dead-letter queue's node is down, which matters only to the messages that must go there.
      if (!isNotFound(error)) throw error;
    });
    await handle.reply(channel.prefetch(prefetch));
    // Deliveries can come in the same tick as the reply, and their commits must wait for it.
    await this.commitQueue.mutex.run(async () => {
      this.#tag = (
        await handle.reply(channel.consume(queue, (message) => this.#receive(message)))
      ).consumerTag;
    });
  }

  #receive(message: ConsumeMessage | null): void {
    if (message) {
      this.#events.received(message);
      return;
    }
    // From RabbitMQ 4.3, a consumer timeout requeues deliveries and leaves the channel open. A commit on it would
    // publish, and its acknowledgements would be ignored.
    const what = 'was cancelled by the broker, as when the queue is deleted or its consumer timeout passes';
    this.#events.cancelled?.(what);
    this.close(new Error(`The consumer ${what}.`));
  }
}
