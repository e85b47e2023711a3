import type { ConsumeMessage } from 'amqplib';
import type { RunOutcome } from '../../core/manager/run-watcher';
import { delayAfter, pauseAfter } from '../listening/listen-options';
import type { ConsumeSettings } from './amqp-options';
import type { ClaimableDelivery } from './amqp-session';
import type { ConsumerChannel } from './consumer-channel';
import type { DeadLetterReason } from './dead-letter';
import { isFromStream, isNotFound } from './driver';
import { type FailureCounts, returnsOf } from './failure-counts';

/**
 * ```text
 * open ◀──▶ claimed ──▶ over
 *   ▲          ▲          ▲
 *   └──────▶ failed ──▶ leaving
 * ```
 * `claimed`: a transaction holds its acknowledgement. `failed`: it waits out its delay, and can still be claimed,
 * as by `catchError(() => delivery.reject())`. `leaving`: it is on its way back, or to the dead-letter queue.
 */
type State = 'open' | 'claimed' | 'failed' | 'leaving' | 'over';

/** What a delivery needs of the `Consumer` that received it, where each method is described. */
export interface DeliveryOwner {
  readonly settings: ConsumeSettings;
  readonly failures: FailureCounts;
  readonly channel: ConsumerChannel;
  readonly isStopped: boolean;
  abandon(cause: unknown): void;
  repeat(message: ConsumeMessage): void;
  isNotToBlame(delivery: TrackedDelivery): boolean;
  oldestWaiting(): TrackedDelivery | undefined;
  remove(delivery: TrackedDelivery): void;
  windDown(): void;
}

/** A delivery's life, from its arrival until the broker has it back or has been told to drop it. */
export class TrackedDelivery implements ClaimableDelivery {
  readonly consumer: DeliveryOwner;
  readonly channel: ConsumerChannel;
  readonly message: ConsumeMessage;
  readonly attempt: number;
  /** A scope is known to have been opened for this delivery, so it waits in no operator's buffer. */
  isStarted = false;
  /**
   * The message's failures that this process has seen. The count stays here until the message goes back to the broker.
   */
  #failures: number;
  #state: State = 'open';
  /** How many scopes work on this delivery. They may retry, so a failure counts only when the last has ended. */
  #scopes = 0;
  #failsWhenIdle = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(consumer: DeliveryOwner, message: ConsumeMessage) {
    this.consumer = consumer;
    this.channel = consumer.channel;
    this.message = message;
    this.#failures = consumer.failures.take(consumer.settings.queue, message);
    this.attempt = Math.max(this.#failures, returnsOf(message)) + 1;
  }

  get isOpen(): boolean {
    return this.#state === 'open';
  }

  get isBeingHandled(): boolean {
    return this.#scopes > 0 || this.#state === 'claimed';
  }

  /**
   * Returns whether to emit the delivery. It is not emitted if it has used up its attempts, which happens when the
   * channel was lost before the message reached the dead-letter queue.
   */
  begin(): boolean {
    const { maxAttempts, ackTimeout } = this.consumer.settings;
    if (this.#failures >= maxAttempts) void this.#moveToDeadLetters();
    else this.#timer = setTimeout(() => this.fail(), ackTimeout);
    return this.isOpen;
  }

  /**
   * A scope starts work on the delivery. After a failure the scope takes it over, and it fails again unless the scope
   * settles it.
   */
  enter(): void {
    this.#scopes++;
    if (this.#state !== 'failed') return;
    this.#failsWhenIdle = true;
    this.#moveTo('open');
  }

  /** A scope has ended. With no `outcome`, the scope has turned out to be for another delivery. */
  leave(outcome?: RunOutcome): void {
    this.#scopes--;
    if (outcome === 'cancelled' && this.consumer.isNotToBlame(this) && this.#scopes === 0)
      this.requeueIfOpen();
    else if (this.isOpen && (outcome === 'failed' || outcome === 'cancelled')) this.#failsWhenIdle = true;
    this.#failIfIdle();
  }

  claim(): boolean {
    if (this.#state !== 'open' && this.#state !== 'failed') return false;
    this.#moveTo('claimed');
    this.#failsWhenIdle = false;
    return true;
  }

  unclaim(): void {
    this.#failsWhenIdle = true;
    if (this.channel.isOpen) this.#moveTo('open');
    else this.#markReturned();
    this.#failIfIdle();
  }

  settle(): void {
    this.#moveTo('over');
  }

  /** Counts the attempt, and sets the time at which the message comes again or is dead-lettered. */
  fail(): void {
    if (!this.isOpen) return;
    const { maxAttempts, retryDelay } = this.consumer.settings;
    this.countFailure();
    this.#moveTo('failed');
    const delay = delayAfter(this.attempt, retryDelay);
    this.#timer =
      this.attempt >= maxAttempts
        ? setTimeout(() => void this.#moveToDeadLetters())
        : setTimeout(() => void this.#requeue(), delay);
  }

  countFailure(): void {
    this.#failures = this.attempt;
  }

  /** Requeues the delivery at once, with no failure counted, unless it is claimed or has failed. */
  requeueIfOpen(): void {
    if (this.isOpen) void this.#requeue();
  }

  /** The channel has ended. A claimed delivery is left to its transaction, which cannot commit now. */
  onChannelEnd(): void {
    if (this.#state !== 'claimed') this.#markReturned();
  }

  copyToDeadLetters(reason: DeadLetterReason, attempts: number = this.attempt): Promise<void> {
    return this.channel.copyToDeadLetters(this.message, { reason, attempts });
  }

  #failIfIdle(): void {
    if (this.#failsWhenIdle && this.#scopes === 0) this.fail();
    this.consumer.windDown();
  }

  async #requeue(): Promise<void> {
    const { consumer, message } = this;
    this.#saveFailureCount();
    if (!isFromStream(message)) return this.#sendSettlement('requeue');
    // A stream cannot requeue, and closes the connection of whoever tries, so the message is emitted again from memory.
    // That is also safe if a publisher only passed the header on: the message stays unacknowledged, so the end of the
    // channel requeues it.
    this.#moveTo('over');
    consumer.repeat(message);
  }

  /**
   * Copies, and only then acknowledges. In one transaction, a queue that refused the copy would not stop the
   * acknowledgement.
   */
  async #moveToDeadLetters(tries = 1, since = performance.now()): Promise<void> {
    const { consumer } = this;
    this.#moveTo('leaving');
    try {
      await this.copyToDeadLetters('failed', this.#failures);
    } catch (error) {
      // While the dead-letter queue's node is down, this message waits and the others are consumed.
      const mayWait = isNotFound(error) && performance.now() - since < consumer.settings.ackTimeout;
      if (!mayWait || !this.channel.isOpen) consumer.abandon(error);
      else if (consumer.isStopped) await this.#requeue();
      else {
        const pause = pauseAfter(tries);
        this.#timer = setTimeout(() => void this.#moveToDeadLetters(tries + 1, since), pause);
      }
      return;
    }
    return this.#sendSettlement('ack');
  }

  async #sendSettlement(how: 'ack' | 'requeue'): Promise<void> {
    this.#moveTo('leaving');
    try {
      await this.channel.settle(this.message, how);
    } catch (error) {
      this.consumer.abandon(error);
    }
    this.#moveTo('over');
  }

  /** The broker has the message back, or soon will. */
  #markReturned(): void {
    this.#saveFailureCount();
    this.#moveTo('over');
  }

  /** Leaves the count for the message's next delivery. */
  #saveFailureCount(): void {
    const { failures, settings } = this.consumer;
    if (this.#failures > 0) failures.put(settings.queue, this.message, this.#failures);
    this.#failures = 0;
  }

  #moveTo(state: State): void {
    clearTimeout(this.#timer);
    this.#state = state;
    if (state === 'over') this.consumer.remove(this);
  }
}
