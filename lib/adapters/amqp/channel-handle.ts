import type { Channel } from 'amqplib';
import { noop } from 'rxjs';
import { markAs } from '../../core/classification/classification';
import { CannotCreateTransactionError } from '../../core/errors';
import { finishesWithin } from '../../core/timing/deadline';

/** The error for work that was given up before any of it had gone to the broker. */
export function notSentInTime(timeout: number): Error {
  return new CannotCreateTransactionError(
    `RabbitMQ had no channel ready within ${timeout} ms, and nothing was sent. Check that it can be reached ` +
      'and has no memory or disk alarm, or raise replyTimeout.',
  );
}

function unanswered(timeout: number): Error {
  return new Error(`RabbitMQ did not answer within ${timeout} ms. It may have a memory or disk alarm.`);
}

/** One channel, from its opening to its end. It is never reopened, so its delivery tags keep their meaning. */
export class ChannelHandle<Kind extends Channel = Channel> {
  readonly channel: Kind;
  readonly timeout: number;
  isOpen = true;
  /** Why the channel ended, unless it was simply no longer needed. */
  cause: unknown;
  onEnd: (() => void) | undefined;

  private constructor(channel: Kind, timeout: number) {
    this.channel = channel;
    this.timeout = timeout;
    channel.on('error', (error) => (this.cause ??= error));
    channel.on('close', () => {
      // amqplib gives its channels no reason when their connection ends.
      if (this.isOpen)
        this.cause ??= markAs('connection-lost', new Error('The connection to RabbitMQ has ended.'));
      this.#end();
    });
  }

  /** A recovering connection keeps the request until it is back. A channel that arrives after the timeout is closed. */
  static async open<Kind extends Channel>(
    opening: Promise<Kind>,
    timeout: number,
  ): Promise<ChannelHandle<Kind>> {
    const wrapping = opening.then((channel) => new ChannelHandle(channel, timeout));
    if (await finishesWithin(timeout, wrapping)) return wrapping;
    wrapping.then((late) => late.close(), noop);
    throw notSentInTime(timeout);
  }

  /**
   * Like `reply`, for a request that comes before any message is sent. If it is overdue, the error says that nothing
   * was sent.
   */
  replyBeforeSend<T>(request: Promise<T>): Promise<T> {
    return this.reply(request, notSentInTime);
  }

  /** Waits for a reply. If it is overdue the channel is given up, since nobody knows its state. */
  async reply<T>(request: Promise<T>, overdue: (timeout: number) => Error = unanswered): Promise<T> {
    if (await finishesWithin(this.timeout, request)) return request;
    const error = overdue(this.timeout);
    this.close(error);
    throw error;
  }

  /** Closes the channel without waiting for the broker, which then requeues what was not acknowledged. */
  close(cause?: unknown): void {
    if (!this.isOpen) return;
    this.cause ??= cause;
    // Closing fails only if the connection is closing, and that closes the channel too.
    this.channel.close().catch(noop);
    this.#end();
  }

  #end(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.onEnd?.();
  }
}

/** Gives a function that opens a channel on first need, and another whenever the last has ended. */
export function reopening<T extends { readonly isOpen: boolean }>(open: () => Promise<T>): () => Promise<T> {
  let current: T | undefined;
  let opening: Promise<T> | undefined;
  return () => {
    if (current?.isOpen) return Promise.resolve(current);
    return (opening ??= open()
      .then((opened) => (current = opened))
      .finally(() => (opening = undefined)));
  };
}
