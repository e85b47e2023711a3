import type { Channel } from 'amqplib';
import { PublishRefusedError } from './amqp-errors';
import type { ConsumeSettings } from './amqp-options';
import { type AmqpConnection, isAccessRefused, isNotFound, isRefusal } from './driver';
import { checkFrameSize, SMALLEST_FRAME_MAX } from './frame-size';
import { ChannelHandle, reopening } from './channel-handle';
import type { OutgoingMessage } from './outgoing-message';
import { Mutex } from './mutex';

const MAX_KNOWN = 1_000;

/**
 * Asks what exists, on a channel of its own: the broker closes a channel that names what does not.
 *
 * A refusal to tell is no sign that something is missing. RabbitMQ 4.2.6 and 4.3.0 tell only a user who may configure
 * it, and another connection's exclusive queue may not be looked at, but takes messages.
 */
export class Topology {
  readonly #handle: () => Promise<ChannelHandle>;
  readonly #mutex: Mutex;
  readonly #known = new Set<string>();

  constructor(connection: AmqpConnection, timeout: number) {
    this.#handle = reopening(() => ChannelHandle.open(connection.createChannel(), timeout));
    this.#mutex = new Mutex(timeout);
  }

  /** Rejects if the message does not fit a frame, or if its exchange is missing, or the queue that it needs. */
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
      // No return would tell that its requester has gone, so each reply asks.
      if (isDirectReply) return;
      if (this.#known.size >= MAX_KNOWN) this.forget();
      this.#known.add(target);
    });
  }

  /** Something has gone wrong, so what was there may be gone. */
  forget(): void {
    this.#known.clear();
  }

  /** Rejects with the broker's reason if it says that the queue cannot be consumed. */
  async requireQueue(queue: string): Promise<void> {
    const refusal = await this.#mutex.run(() => this.#refusalOf((channel) => channel.checkQueue(queue)));
    if (refusal && !isAccessRefused(refusal)) throw refusal;
  }

  /**
   * Leaves a queue that exists as it is, whatever its type and arguments. If it exists and is out of reach, even
   * declaring it is "not found".
   */
  ensureDeadLetterQueue({ deadLetterQueue, deadLetterQueueType }: ConsumeSettings): Promise<void> {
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
