import type { Channel } from 'amqplib';
import { PublishRefusedError } from './amqp-errors';
import type { QueueSettings } from './amqp-options';
import { type AmqpConnection, isAccessRefused, isNotFound, isRefusal } from './driver';
import { checkFrameSize, SMALLEST_FRAME_MAX } from './frame-size';
import { ChannelHandle, reopening } from './channel-handle';
import type { OutgoingMessage } from './outgoing-message';
import { Mutex } from './mutex';

const MAX_KNOWN = 1_000;

/**
 * Asks which exchanges and queues exist. It has a channel of its own, as the broker closes a channel that names a
 * missing one.
 *
 * A refused check does not mean that something is missing. RabbitMQ 4.2.6 and 4.3.0 answer only a user who may
 * configure the queue or exchange. And another connection's exclusive queue cannot be checked, but takes messages.
 */
export class Topology {
  readonly #handle: () => Promise<ChannelHandle>;
  readonly #mutex: Mutex;
  readonly #known = new Set<string>();

  constructor(connection: AmqpConnection, timeout: number) {
    this.#handle = reopening(() => ChannelHandle.open(connection.createChannel(), timeout));
    this.#mutex = new Mutex(timeout);
  }

  /** Rejects if the message does not fit a frame, or if its exchange or the queue that it needs is missing. */
  async check({
    exchange,
    routingKey,
    frameSize,
    needsQueue,
    isDirectReply,
  }: OutgoingMessage): Promise<void> {
    if (frameSize > SMALLEST_FRAME_MAX) checkFrameSize(frameSize, (await this.#handle()).channel);
    if (exchange === '' && !needsQueue) return;
    const target = exchange ? `exchange ${JSON.stringify(exchange)}` : `queue ${JSON.stringify(routingKey)}`;
    if (this.#known.has(target)) return;
    await this.#mutex.run(async () => {
      if (this.#known.has(target)) return;
      const cause = await this.#refusalOf((channel) =>
        exchange ? channel.checkExchange(exchange) : channel.checkQueue(routingKey),
      );
      if (isNotFound(cause)) {
        const remedy = exchange ? 'Declare it first.' : 'Declare it first, or check that its node is up.';
        const message = isDirectReply
          ? 'The requester of a direct reply has gone, and nothing was sent. Set mandatory to false to drop such replies.'
          : `RabbitMQ has no ${target}, and nothing was sent. ${remedy}`;
        throw new PublishRefusedError(message, { cause });
      }
      // The broker returns no direct reply whose requester has gone, so each reply is checked afresh.
      if (isDirectReply) return;
      if (this.#known.size >= MAX_KNOWN) this.forget();
      this.#known.add(target);
    });
  }

  /** Empties the cache after a failure, since what existed may be gone. */
  forget(): void {
    this.#known.clear();
  }

  /** Rejects with the broker's reason if it says that the queue cannot be consumed. */
  async requireQueue(queue: string): Promise<void> {
    const refusal = await this.#mutex.run(() => this.#refusalOf((channel) => channel.checkQueue(queue)));
    if (refusal && !isAccessRefused(refusal)) throw refusal;
  }

  /**
   * Declares the dead-letter queue unless it exists, whatever its type and arguments. If it exists and is out of reach,
   * the broker answers even the declaration with "not found".
   */
  ensureDeadLetterQueue({ deadLetterQueue, deadLetterQueueType }: QueueSettings): Promise<void> {
    return this.#mutex.run(async () => {
      if (!isNotFound(await this.#refusalOf((channel) => channel.checkQueue(deadLetterQueue)))) return;
      const handle = await this.#handle();
      const options = { durable: true, arguments: { 'x-queue-type': deadLetterQueueType } };
      await handle.replyBeforeSend(handle.channel.assertQueue(deadLetterQueue, options));
    });
  }

  async #refusalOf(ask: (channel: Channel) => Promise<unknown>): Promise<Error | undefined> {
    const handle = await this.#handle();
    try {
      await handle.replyBeforeSend(ask(handle.channel));
      return undefined;
    } catch (error) {
      if (!isRefusal(error)) throw error;
      return error as Error;
    }
  }
}
