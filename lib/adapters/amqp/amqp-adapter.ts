import type { Options } from 'amqplib';
import type { Observable } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';
import { Context, runIn } from '../../core/context/context';
import { contextOf } from '../../core/context/subscribers';
import { checkOptions } from '../../core/options/checks';
import type { Isolation } from '../../core/options/options';
import { statement } from '../../core/statement/statement';
import { ColdObservable } from '../../core/transaction/cold-observable';
import { listen } from '../listening/listen';
import type { MessageHandler } from '../listening/listen-options';
import {
  AMQP_ADAPTER_CHECKS,
  type AmqpAdapterOptions,
  type AmqpListenOptions,
  aQueue,
  type ConsumeOptions,
  consumeSettings,
  DEFAULT_REPLY_TIMEOUT,
  listenSettings,
} from './amqp-options';
import { AmqpSession, type Settlement } from './amqp-session';
import { baseContextOf, emitFor, noteClaim, noteRead, noteUse, deliveriesInUse } from './scope-matching';
import { CommitQueue } from './commit-queue';
import { Consumer } from './consumer';
import type { ConsumerSetup } from './consumer-channel';
import { type AmqpMessage, type Delivery, messageOf } from './delivery';
import { type AmqpConnection, checkConnection } from './driver';
import { FailureCounts } from './failure-counts';
import { reopening } from './channel-handle';
import { outgoingMessage } from './outgoing-message';
import { Publisher } from './publisher';
import { QueueSource } from './queue-source';
import type { TrackedDelivery } from './tracked-delivery';
import { TransactedChannel } from './transacted-channel';

/**
 * RabbitMQ through your own amqplib connection, which it never closes. Make one adapter for each connection.
 * A transaction's publishes and acknowledgements take effect together, at its commit.
 */
export class AmqpAdapter implements TransactionAdapter {
  readonly name: string = 'RabbitMQ';
  readonly isolationLevels: readonly Isolation[] = [];
  readonly requireTransaction: boolean;
  readonly #setup: ConsumerSetup;
  readonly #shared: CommitQueue;
  /** This adapter, typed with the connection that stays out of the public types. */
  // eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- connect() gives nothing else
  readonly #self = this as TransactionAdapter as TransactionAdapter<AmqpSession>;

  constructor(connection: AmqpConnection, options?: AmqpAdapterOptions) {
    checkConnection(connection, 'new AmqpAdapter()');
    const given = checkOptions(options, AMQP_ADAPTER_CHECKS, 'AmqpAdapter options');
    const timeout = given.replyTimeout ?? DEFAULT_REPLY_TIMEOUT;
    const openChannel = (): Promise<TransactedChannel> => TransactedChannel.open(connection, timeout);
    this.requireTransaction = given.requireTransaction ?? false;
    this.#setup = {
      timeout,
      openChannel,
      publisher: new Publisher(connection, timeout),
      failures: new FailureCounts(),
    };
    this.#shared = new CommitQueue(reopening(openChannel), timeout);
  }

  /**
   * Runs `handler` in a transaction for each message of a queue that exists, acknowledges the message with the commit,
   * and then emits it. A message that fails comes again, and in the end goes to the dead-letter queue. It never
   * completes, and fails only with an error that no reconnection mends.
   */
  listen(
    queue: string,
    handler: MessageHandler<AmqpMessage>,
    options?: AmqpListenOptions,
  ): Observable<AmqpMessage> {
    const settings = listenSettings(queue, options);
    return listen(new QueueSource(this.#self, this.#setup, settings), handler, settings);
  }

  /**
   * Emits the deliveries of a queue that exists, at most `prefetch` of them unsettled. It never completes, and
   * fails with `ConsumerLostError` if its channel is lost.
   */
  consume(queue: string, options?: ConsumeOptions): Observable<Delivery> {
    const settings = consumeSettings(queue, options);
    return new ColdObservable((subscriber) => {
      if (subscriber.closed) return undefined;
      const context = baseContextOf(subscriber);
      const listener = {
        next: (tracked: TrackedDelivery) => emitFor(tracked, subscriber, context, this.#deliveryOf(tracked)),
        error: (error: unknown) => runIn(context, () => subscriber.error(error)),
      };
      const consumer = runIn(Context.EMPTY, () => new Consumer(this.#setup, settings, listener));
      return () => consumer.stop(deliveriesInUse());
    });
  }

  /**
   * Publishes at the commit, or outside a transaction at once, and then waits for the broker's confirm. Emits once.
   * The message is copied by this call, and is persistent unless `options` say otherwise.
   */
  publish(
    exchange: string,
    routingKey: string,
    content: Uint8Array | string,
    options?: Options.Publish,
  ): Observable<void> {
    const message = outgoingMessage(exchange, routingKey, content, options);
    return statement(this.#self, (session) => session.publish(message));
  }

  /** Like `publish`, straight to a queue. It is `mandatory` by default, so a missing queue is an error. */
  sendToQueue(queue: string, content: Uint8Array | string, options?: Options.Publish): Observable<void> {
    return this.publish('', aQueue(queue, 'queue of sendToQueue()'), content, options);
  }

  /** For the manager: makes a session. It holds no channel, so there is nothing to wait for. */
  connect(): Promise<AdapterConnection> {
    return Promise.resolve(new AmqpSession(this.#setup.publisher, this.#shared));
  }

  #deliveryOf(tracked: TrackedDelivery): Delivery {
    const { content, ...rest } = messageOf(tracked.message, tracked.attempt);
    return {
      get content() {
        noteRead(tracked);
        return content;
      },
      ...rest,
      ack: () => this.#settle(tracked, 'ack'),
      reject: () => this.#settle(tracked, 'reject'),
    };
  }

  #settle(tracked: TrackedDelivery, settlement: Settlement): Observable<void> {
    noteUse(tracked);
    const settling = statement(this.#self, (session) => session.settle(tracked, settlement));
    return new ColdObservable((subscriber) => {
      noteClaim(tracked, contextOf(subscriber));
      return settling.subscribe(subscriber);
    });
  }
}
