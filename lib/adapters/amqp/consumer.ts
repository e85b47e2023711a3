import { setImmediate as nextTurn } from 'node:timers/promises';
import type { ConsumeMessage } from 'amqplib';
import { ConsumerLostError } from './amqp-errors';
import type { ConsumeSettings } from './amqp-options';
import { CommitQueue } from './commit-queue';
import { frameMaxOf, isNotFound } from './driver';
import type { FailureCounts } from './failure-counts';
import type { ChannelHandle } from './channel-handle';
import type { Publisher } from './publisher';
import { type DeliveryOwner, TrackedDelivery } from './tracked-delivery';
import type { TransactedChannel } from './transacted-channel';

/** How long a stopped consumer keeps deliveries on which no transaction works. */
const LINGER = 1_000;

/** What an adapter's consumers share. */
export interface ConsumerSetup {
  readonly timeout: number;
  readonly publisher: Publisher;
  readonly failures: FailureCounts;
  readonly openChannel: () => Promise<TransactedChannel>;
}

interface Listener {
  next(delivery: TrackedDelivery): void;
  error(error: unknown): void;
}

/**
 * One subscription to a queue, on a channel of its own. The channel stays open after the subscription has ended, until
 * its deliveries are settled.
 */
export class Consumer implements DeliveryOwner {
  readonly settings: ConsumeSettings;
  readonly publisher: Publisher;
  readonly failures: FailureCounts;
  readonly commitQueue: CommitQueue;
  /** The unsettled deliveries, in order of arrival. */
  readonly #deliveries = new Set<TrackedDelivery>();
  /** Absent once the consumer is stopped. */
  #listener: Listener | undefined;
  #handle: ChannelHandle | undefined;
  #tag: string | undefined;
  /**
   * The deliveries that the subscriber was working on when it unsubscribed. An error over one of them may be why it
   * did.
   */
  #inUseAtStop: readonly TrackedDelivery[] = [];
  /** Whether the subscriber unsubscribed while a delivery was being emitted, as `take()` does. */
  #hasLeftInEmission = false;
  #linger: NodeJS.Timeout | undefined;

  constructor(setup: ConsumerSetup, settings: ConsumeSettings, listener: Listener) {
    this.settings = settings;
    this.publisher = setup.publisher;
    this.failures = setup.failures;
    this.#listener = listener;
    const opening = setup.openChannel();
    this.commitQueue = new CommitQueue(() => opening, setup.timeout);
    const starting = opening.then(({ handle }) => this.#start(handle));
    starting.catch(async (error: unknown) => {
      // On a closed connection, a retry() with no delay would otherwise never yield to the event loop.
      await nextTurn();
      this.#report('could not start', error);
      this.#handle?.close();
    });
  }

  get isStopped(): boolean {
    return !this.#listener;
  }

  get isConnected(): boolean {
    return this.#handle?.isOpen ?? false;
  }

  get frameMax(): number {
    return this.#handle ? frameMaxOf(this.#handle.channel) : Infinity;
  }

  /** Takes no more deliveries. Those that were emitted stay valid, as `take()` and `takeUntil()` need. */
  stop(inUse: readonly TrackedDelivery[] = []): void {
    if (this.isStopped) return;
    this.#inUseAtStop = inUse.filter((delivery) => this.#deliveries.has(delivery));
    this.#listener = undefined;
    this.#cancel();
    this.windDown();
  }

  /** Gives up the channel, and with it every delivery. */
  abandon(cause: unknown): void {
    this.#report('could not requeue or dead-letter a message', cause);
    this.#handle?.close(cause);
  }

  /** Emits a message again that the broker still counts as delivered. */
  repeat(message: ConsumeMessage): void {
    if (!this.isStopped) this.#receive({ ...message, fields: { ...message.fields, redelivered: true } });
  }

  /**
   * Whether a cancelled scope of `delivery` was cancelled by a shutdown or another delivery's error, and not by its
   * own.
   */
  isNotToBlame(delivery: TrackedDelivery): boolean {
    return this.isStopped && (this.#hasLeftInEmission || !this.#inUseAtStop.includes(delivery));
  }

  /** The oldest open delivery for which no scope has been opened, as when it waits in an operator's buffer. */
  oldestWaiting(): TrackedDelivery | undefined {
    for (const delivery of this.#deliveries) {
      if (delivery.isOpen && !delivery.isBeingHandled && !delivery.isStarted) return delivery;
    }
    return undefined;
  }

  /** Forgets a delivery that is over. */
  remove(delivery: TrackedDelivery): void {
    this.#deliveries.delete(delivery);
    this.windDown();
  }

  /** Closes a stopped consumer's channel if no delivery is left. Otherwise it sets the timer that requeues idle ones. */
  windDown(): void {
    if (!this.isStopped) return;
    clearTimeout(this.#linger);
    if (this.#deliveries.size === 0) this.#handle?.close();
    else if (this.isConnected) this.#linger = setTimeout(() => this.#requeueAllIfIdle(), LINGER);
  }

  async #start(handle: ChannelHandle): Promise<void> {
    const { queue, prefetch } = this.settings;
    const { topology } = this.publisher;
    const { channel } = handle;
    this.#handle = handle;
    handle.onEnd = () => this.#onChannelEnd();
    // If the consumer was stopped while the channel opened, this closes the channel.
    this.windDown();
    if (!handle.isOpen) return;
    // The queue is checked first, so that a misspelt name leaves no dead-letter queue behind.
    await topology.requireQueue(queue);
    await topology.ensureDeadLetterQueue(this.settings).catch((error: unknown) => {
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

  #cancel(): void {
    const handle = this.#handle;
    if (!handle?.isOpen || this.#deliveries.size === 0) return;
    this.commitQueue.mutex
      .run(async () => this.#tag && handle.reply(handle.channel.cancel(this.#tag)))
      .catch((error: unknown) => handle.close(error));
  }

  #receive(message: ConsumeMessage | null): void {
    if (!message) {
      // From RabbitMQ 4.3, a consumer timeout requeues deliveries and leaves the channel open. A commit on it would
      // publish, and its acknowledgements would be ignored.
      const what = 'was cancelled by the broker, as when the queue is deleted or its consumer timeout passes';
      this.#report(what, undefined);
      this.#handle?.close(new Error(`The consumer ${what}.`));
      return;
    }
    const delivery = new TrackedDelivery(this, message);
    this.#deliveries.add(delivery);
    if (!this.#listener) {
      delivery.requeueIfOpen();
    } else if (delivery.begin()) {
      this.#listener.next(delivery);
      this.#hasLeftInEmission = this.isStopped;
    }
  }

  #requeueAllIfIdle(): void {
    const deliveries = [...this.#deliveries];
    if (deliveries.some((delivery) => delivery.isBeingHandled)) return;
    for (const delivery of this.#inUseAtStop) delivery.fail();
    for (const delivery of deliveries) delivery.requeueIfOpen();
  }

  #onChannelEnd(): void {
    for (const delivery of this.#deliveries) delivery.onChannelEnd();
    this.#report(this.#tag ? 'lost its channel or connection' : 'could not start', this.#handle?.cause);
    this.windDown();
  }

  #report(what: string, cause: unknown): void {
    const listener = this.#listener;
    this.stop();
    const remedy = isNotFound(cause) ? 'Declare the queue or bring its node back' : 'Deal with the cause';
    listener?.error(
      new ConsumerLostError(
        `The consumer of queue ${JSON.stringify(this.settings.queue)} ${what}. What it had not settled stays ` +
          `with the broker. ${remedy}, and subscribe again, as with retry({ delay }).`,
        { cause },
      ),
    );
  }
}
