import type { TransactionAdapter } from '../../core/adapter/adapter';
import type { BrokerConsumer, DeliverySink, MessageSource } from '../listening/broker';
import { ConsumerLostError } from './amqp-errors';
import type { ListenSettings, QueueSettings } from './amqp-options';
import type { AmqpSession } from './amqp-session';
import { ConsumerChannel, type ConsumerSetup } from './consumer-channel';
import type { AmqpMessage } from './delivery';
import { isConnectionOver, isLastingRefusal } from './driver';
import { ListenedDelivery } from './listened-delivery';

/** A RabbitMQ queue, as `listen()` needs it. */
export class QueueSource implements MessageSource<AmqpMessage, AmqpSession> {
  readonly adapter: TransactionAdapter<AmqpSession>;
  readonly queue: string;
  readonly idleReturns: number;
  readonly #setup: ConsumerSetup;
  readonly #settings: QueueSettings;
  readonly #fatal = new WeakSet<object>();
  #lastErrorOfOpening: unknown;

  constructor(adapter: TransactionAdapter<AmqpSession>, setup: ConsumerSetup, settings: ListenSettings) {
    this.adapter = adapter;
    this.queue = settings.queue;
    // A quorum queue counts every return. Each consumer brings a waiting message `concurrency` places nearer the front.
    this.idleReturns = Math.ceil(settings.prefetch / settings.concurrency);
    this.#setup = setup;
    this.#settings = settings;
  }

  async open(sink: DeliverySink<AmqpMessage, AmqpSession>): Promise<BrokerConsumer> {
    const { queue } = this;
    const { failures } = this.#setup;
    const failed = new Set<ListenedDelivery>();
    const lose = (what: string, cause?: unknown): void =>
      sink.lost(this.#error(what, cause, 'It starts again'));
    const channel: ConsumerChannel = new ConsumerChannel(this.#setup, this.#settings, {
      received: (message) => sink.deliver(new ListenedDelivery(owner, message)),
      cancelled: lose,
      ended: lose,
    });
    const owner = { queue, channel, failures, failed };
    await channel.started.catch((cause: unknown) => {
      channel.close();
      throw this.#failureToStart(cause, channel);
    });
    return {
      pause: () => channel.cancel(),
      close: () => {
        for (const delivery of failed) delivery.saveFailureCount();
        channel.close();
      },
    };
  }

  /** Only a failure to start can be. A channel that is closed later may have been closed over one message. */
  isFatal(error: unknown): boolean {
    return this.#fatal.has(error as object);
  }

  #failureToStart(cause: unknown, { hasOpened }: ConsumerChannel): Error {
    // A connection that has given up recovering answers every request with the same error.
    const isOver = !hasOpened && (isConnectionOver(cause) || cause === this.#lastErrorOfOpening);
    if (!hasOpened) this.#lastErrorOfOpening = cause;
    if (!isOver && !isLastingRefusal(cause)) return this.#error('could not start', cause, 'It tries again');
    const remedy = isOver
      ? 'Its connection is closed for good. To outlast a lost connection, connect with { recovery: true }'
      : 'Declare the queue, or deal with the refusal that is the cause, and subscribe again';
    const error = this.#error('could not start', cause, remedy);
    this.#fatal.add(error);
    return error;
  }

  #error(what: string, cause: unknown, next: string): Error {
    return new ConsumerLostError(
      `The listener of queue ${JSON.stringify(this.queue)} ${what}. What it had not acknowledged stays with the ` +
        `broker. ${next}.`,
      { cause },
    );
  }
}
