import type { BrokerConsumer, DeliverySink } from '../listening/broker';
import type { ListenSettings, Settings } from './activemq-options';
import type { ActiveMqSession } from './activemq-session';
import { BrokerConnection } from './broker-connection';
import { Delivery, type DeliveryOwner } from './delivery';
import { nameOf } from './destination';
import type { ActiveMqMessage } from './incoming-message';
import { type Draft, MESSAGE_KINDS, recordOf } from './openwire/records';

type Sink = DeliverySink<ActiveMqMessage, ActiveMqSession>;

/** One connection's subscription, and the messages that came on it. */
interface Subscription {
  readonly connection: BrokerConnection;
  /** In the order of their arrival. */
  readonly unsettled: Set<Delivery>;
  /** Those that the sink has not been given yet. */
  readonly waiting: Delivery[];
  /** Those that the sink has, until their first attempt ends. */
  readonly active: Set<Delivery>;
}

/**
 * One listener's subscriptions at the broker.
 *
 * A message is committed on the connection that delivered it, and the broker runs one commit at a time on each. So a
 * queue is read over a connection for each handler, and the handlers are given messages from different ones. A topic
 * has one subscription, since each would get every message.
 */
export class Consumer implements BrokerConsumer {
  readonly #settings: Settings;
  readonly #listen: ListenSettings;
  readonly #sink: Sink;
  readonly #subscriptions: Subscription[] = [];
  #activeCount = 0;
  #isFeeding = false;

  private constructor(settings: Settings, listen: ListenSettings, sink: Sink) {
    this.#settings = settings;
    this.#listen = listen;
    this.#sink = sink;
  }

  static async open(settings: Settings, listen: ListenSettings, sink: Sink): Promise<Consumer> {
    const consumer = new Consumer(settings, listen, sink);
    const count = listen.source.kind === 'Topic' ? 1 : Math.min(listen.concurrency, settings.poolSize);
    const shares = Array.from({ length: count }, (_, index) => Math.floor((listen.prefetch + index) / count));
    const results = await Promise.allSettled(shares.map((prefetch) => consumer.#subscribe(prefetch)));
    const failed = results.find((result) => result.status === 'rejected');
    if (!failed) return consumer;
    await consumer.close();
    throw failed.reason;
  }

  async close(): Promise<void> {
    await Promise.all(
      this.#subscriptions.splice(0).map(({ connection, unsettled }) => {
        connection.users.clear();
        connection.onDispatch = undefined;
        return connection.close([...unsettled].findLast(({ wasRead }) => wasRead)?.sequenceId);
      }),
    );
  }

  async #subscribe(prefetch: number): Promise<void> {
    const { source: destination, selector, deadLetterQueue } = this.#listen;
    const connection = await BrokerConnection.open(this.#settings);
    const subscription: Subscription = { connection, unsettled: new Set(), waiting: [], active: new Set() };
    const owner: DeliveryOwner = {
      connection,
      deadLetterQueue,
      maxFrameSize: this.#settings.maxFrameSize,
      attempted: (delivery, isSettled) => {
        if (isSettled) subscription.unsettled.delete(delivery);
        if (subscription.active.delete(delivery)) this.#activeCount--;
        this.#feed();
      },
    };
    this.#subscriptions.push(subscription);
    connection.users.add((error) => this.#sink.lost(error));
    connection.onDispatch = (dispatch) => {
      const message = recordOf(dispatch.message, MESSAGE_KINDS);
      if (!message) return;
      const delivery = new Delivery(owner, dispatch, message);
      subscription.unsettled.add(delivery);
      subscription.waiting.push(delivery);
      this.#feed();
    };
    const { consumerId } = connection;
    const info: Draft = {
      kind: 'ConsumerInfo',
      consumerId,
      destination,
      prefetch,
      selector,
      dispatchAsync: true,
    };
    await connection.request(
      connection.command(info, `a consumer of ${JSON.stringify(nameOf(destination))}`),
    );
  }

  /** Gives the sink a message for each free handler, from the connection that has the least to do. */
  #feed(): void {
    // A handler that fails at once would otherwise recurse through all the messages that wait.
    if (this.#isFeeding) return;
    this.#isFeeding = true;
    while (this.#activeCount < this.#listen.concurrency) {
      let best: Subscription | undefined;
      for (const subscription of this.#subscriptions) {
        const isBetter = !best || subscription.active.size < best.active.size;
        if (isBetter && subscription.waiting.length > 0) best = subscription;
      }
      const delivery = best?.waiting.shift();
      if (!best || !delivery) break;
      best.active.add(delivery);
      this.#activeCount++;
      this.#sink.deliver(delivery);
    }
    this.#isFeeding = false;
  }
}
