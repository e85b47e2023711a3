import type { Channel } from 'amqplib';
import { PublishRefusedError } from './amqp-errors';
import { type AmqpConnection, isNotFound, isRefusal } from './driver';
import { Link, reopening } from './link';
import type { Outgoing } from './outgoing';
import { Turns } from './turns';

const MAX_KNOWN = 1_000;

/** Asks what exists, on a channel of its own: the broker closes a channel that names what does not. */
export class Topology {
  readonly #link: () => Promise<Link>;
  readonly #turns: Turns;
  readonly #known = new Set<string>();

  constructor(connection: AmqpConnection, timeout: number) {
    this.#link = reopening(() => Link.open(connection.createChannel(), timeout));
    this.#turns = new Turns(timeout);
  }

  /** Rejects if the message's exchange is missing, or the queue to which a mandatory one goes straight. */
  async check({ exchange, routingKey, options }: Outgoing): Promise<void> {
    if (exchange === '' && !options.mandatory) return;
    const target = exchange ? `exchange ${JSON.stringify(exchange)}` : `queue ${JSON.stringify(routingKey)}`;
    if (this.#known.has(target)) return;
    await this.#turns.run(async () => {
      if (this.#known.has(target)) return;
      const exists = await this.#exists((channel) =>
        exchange ? channel.checkExchange(exchange) : channel.checkQueue(routingKey),
      );
      if (!exists)
        throw new PublishRefusedError(`RabbitMQ has no ${target}, and nothing was sent. Declare it first.`);
      if (this.#known.size >= MAX_KNOWN) this.forget();
      this.#known.add(target);
    });
  }

  /** Something has gone wrong, so what was there may be gone. */
  forget(): void {
    this.#known.clear();
  }

  /** Leaves a queue that exists as it is, whatever its type and arguments. */
  ensureQueue(queue: string): Promise<void> {
    return this.#turns.run(async () => {
      if (await this.#exists((channel) => channel.checkQueue(queue))) return;
      const link = await this.#link();
      await link.prepare(link.channel.assertQueue(queue, { durable: true }));
    });
  }

  async #exists(ask: (channel: Channel) => Promise<unknown>): Promise<boolean> {
    const link = await this.#link();
    try {
      await link.prepare(ask(link.channel));
      return true;
    } catch (error) {
      if (!isRefusal(error)) throw error;
      // Another connection's exclusive queue may not be looked at, but takes messages.
      return !isNotFound(error);
    }
  }
}
