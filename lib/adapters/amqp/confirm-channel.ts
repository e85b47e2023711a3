import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { ConfirmChannel as DriverChannel } from 'amqplib';
import { CommitOutcomeUnknownError } from '../../core/errors';
import { PublishRefusedError } from './amqp-errors';
import { checkFrameSize } from './frame-size';
import { type Link, notSentInTime } from './channel-handle';
import type { Outgoing } from './outgoing-message';

interface Flight {
  readonly message: Outgoing;
  /** Resolves with whether the broker took it. */
  readonly landed: Promise<boolean>;
  isReturned: boolean;
}

/** A channel on which any number of messages wait for their confirms at once. */
export class ConfirmChannel {
  readonly #link: Link<DriverChannel>;
  /** The mandatory messages, by what a return shows of them. It bears no sequence number. */
  readonly #flights = new Map<string, Set<Flight>>();

  constructor(link: Link<DriverChannel>) {
    this.#link = link;
    link.channel.on('return', ({ fields, properties, content }) => {
      const look = lookOf(fields.exchange, fields.routingKey, properties.messageId, content);
      for (const flight of this.#flights.get(look) ?? []) {
        if (flight.isReturned) continue;
        flight.isReturned = true;
        return;
      }
    });
  }

  get isOpen(): boolean {
    return this.#link.isOpen;
  }

  async publish(message: Outgoing): Promise<void> {
    const { exchange, routingKey, content, options } = message;
    if (!options.mandatory) return this.#await(this.#send(message));

    const look = lookOf(exchange, routingKey, options.messageId, content);
    const { timeout } = this.#link;
    const deadline = performance.now() + timeout;
    // Messages that look alike must be alike, or one could be blamed for the other's return.
    for (let rival = this.#rival(look, message); rival; rival = this.#rival(look, message)) {
      // Copies of the rival do not wait, and a steady flow of them would keep this one out for ever.
      if (performance.now() > deadline) throw notSentInTime(timeout);
      await this.#link.prepare(rival.landed);
      this.#forget(look, rival);
    }
    const flight = this.#send(message);
    this.#flights.set(look, (this.#flights.get(look) ?? new Set<Flight>()).add(flight));
    return this.#await(flight).finally(() => this.#forget(look, flight));
  }

  #rival(look: string, { options }: Outgoing): Flight | undefined {
    const [first] = this.#flights.get(look) ?? [];
    return first && !isDeepStrictEqual(first.message.options, options) ? first : undefined;
  }

  #forget(look: string, flight: Flight): void {
    const alike = this.#flights.get(look);
    if (alike?.delete(flight) && alike.size === 0) this.#flights.delete(look);
  }

  /** Throws if nothing was sent. */
  #send(message: Outgoing): Flight {
    const { exchange, routingKey, content, options, frameSize } = message;
    checkFrameSize(frameSize, this.#link.channel);
    let land: (isTaken: boolean) => void;
    const landed = new Promise<boolean>((resolve) => (land = resolve));
    this.#link.channel.publish(exchange, routingKey, content, options, (error) => land(!error));
    return { message, landed, isReturned: false };
  }

  async #await(flight: Flight): Promise<void> {
    const link = this.#link;
    const isTaken = await link.reply(flight.landed).catch(() => false);
    const exchange = `exchange ${JSON.stringify(flight.message.exchange)}`;
    if (flight.isReturned) {
      throw new PublishRefusedError(
        `The ${exchange} has no queue for a mandatory message. Bind one to its routing key.`,
      );
    }
    if (isTaken) return;
    if (link.isOpen) {
      throw new PublishRefusedError(
        `A queue behind the ${exchange} refused a message, as a full one does. Other queues may have taken it.`,
      );
    }
    throw new CommitOutcomeUnknownError(
      'A message was sent and no confirm came, so it may or may not be queued. If you send it again, give it ' +
        'the same messageId, by which its consumers can tell.',
      { cause: link.cause },
    );
  }
}

function lookOf(exchange: string, routingKey: string, messageId: unknown, content: Buffer): string {
  return createHash('sha256')
    .update(JSON.stringify([exchange, routingKey, messageId]))
    .update(content)
    .digest('base64');
}
