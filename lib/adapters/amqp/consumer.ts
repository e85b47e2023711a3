import { setImmediate as nextTurn } from 'node:timers/promises';
import type { ConsumeMessage } from 'amqplib';
import { ConsumerLostError } from './amqp-errors';
import type { ConsumeSettings } from './amqp-options';
import { ConsumerChannel, type ConsumerSetup } from './consumer-channel';
import { isNotFound } from './driver';
import type { FailureCounts } from './failure-counts';
import { type DeliveryOwner, TrackedDelivery } from './tracked-delivery';

/** How long a stopped consumer keeps deliveries on which no transaction works. */
const LINGER = 1_000;

interface Listener {
  next(delivery: TrackedDelivery): void;
  error(error: unknown): void;
}

/**
 * One subscription to `consume()`. Its channel stays open after the subscription has ended, until its deliveries are
 * settled.
 */
export class Consumer implements DeliveryOwner {
  readonly settings: ConsumeSettings;
  readonly failures: FailureCounts;
  readonly channel: ConsumerChannel;
  /** The unsettled deliveries, in order of arrival. */
  readonly #deliveries = new Set<TrackedDelivery>();
  /** Absent once the consumer is stopped. */
  #listener: Listener | undefined;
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
    this.failures = setup.failures;
    this.#listener = listener;
    this.channel = new ConsumerChannel(setup, settings, {
      // If the consumer was stopped while the channel opened, this closes the channel.
      opened: () => this.windDown(),
      received: (message) => this.#receive(message),
      cancelled: (what) => this.#report(what, undefined),
      ended: (what, cause) => this.#onChannelEnd(what, cause),
    });
    this.channel.started.catch(async (error: unknown) => {
      // On a closed connection, a retry() with no delay would otherwise never yield to the event loop.
      await nextTurn();
      this.#report('could not start', error);
      this.channel.close();
    });
  }

  get isStopped(): boolean {
    return !this.#listener;
  }

  /** Takes no more deliveries. Those that were emitted stay valid, as `take()` and `takeUntil()` need. */
  stop(inUse: readonly TrackedDelivery[] = []): void {
    if (this.isStopped) return;
    this.#inUseAtStop = inUse.filter((delivery) => this.#deliveries.has(delivery));
    this.#listener = undefined;
    if (this.#deliveries.size > 0) this.channel.cancel();
    this.windDown();
  }

  /** Gives up the channel, and with it every delivery. */
  abandon(cause: unknown): void {
    this.#report('could not requeue or dead-letter a message', cause);
    this.channel.close(cause);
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
    if (this.#deliveries.size === 0) this.channel.close();
    else if (this.channel.isOpen) this.#linger = setTimeout(() => this.#requeueAllIfIdle(), LINGER);
  }

  #receive(message: ConsumeMessage): void {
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

  #onChannelEnd(what: string, cause: unknown): void {
    for (const delivery of this.#deliveries) delivery.onChannelEnd();
    this.#report(what, cause);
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
