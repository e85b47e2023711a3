import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { ConfirmChannel as DriverChannel } from 'amqplib';
import { CommitOutcomeUnknownError } from '../../core/errors';
import { PublishRefusedError } from './amqp-errors';
import { checkFrameSize } from './frame-size';
import { type ChannelHandle, notSentInTime } from './channel-handle';
import type { OutgoingMessage } from './outgoing-message';

interface PendingPublish {
  readonly message: OutgoingMessage;
  /** Resolves with whether the broker took the message. */
  readonly confirmed: Promise<boolean>;
  isReturned: boolean;
}

/** A channel on which any number of messages wait for their confirms at once. */
export class ConfirmChannel {
  readonly #handle: ChannelHandle<DriverChannel>;
  /** The unconfirmed mandatory messages, by `returnKeyOf`. A returned message has no sequence number to find it by. */
  readonly #pendingByKey = new Map<string, Set<PendingPublish>>();

  constructor(handle: ChannelHandle<DriverChannel>) {
    this.#handle = handle;
    handle.channel.on('return', ({ fields, properties, content }) => {
      const returnKey = returnKeyOf(fields.exchange, fields.routingKey, properties.messageId, content);
      for (const pending of this.#pendingByKey.get(returnKey) ?? []) {
        if (pending.isReturned) continue;
        pending.isReturned = true;
        return;
      }
    });
  }

  get isOpen(): boolean {
    return this.#handle.isOpen;
  }

  async publish(message: OutgoingMessage): Promise<void> {
    const { exchange, routingKey, content, options } = message;
    if (!options.mandatory) return this.#await(this.#send(message));

    const returnKey = returnKeyOf(exchange, routingKey, options.messageId, content);
    const { timeout } = this.#handle;
    const deadline = performance.now() + timeout;
    // Pending messages with one return key must have the same options, or one could be blamed for the other's return.
    for (
      let conflicting = this.#conflicting(returnKey, message);
      conflicting;
      conflicting = this.#conflicting(returnKey, message)
    ) {
      // Copies of the conflicting message do not wait, so a steady flow of them would keep this one out for ever.
      if (performance.now() > deadline) throw notSentInTime(timeout);
      await this.#handle.replyBeforeSend(conflicting.confirmed);
      this.#forget(returnKey, conflicting);
    }
    const pending = this.#send(message);
    this.#pendingByKey.set(
      returnKey,
      (this.#pendingByKey.get(returnKey) ?? new Set<PendingPublish>()).add(pending),
    );
    return this.#await(pending).finally(() => this.#forget(returnKey, pending));
  }

  #conflicting(returnKey: string, { options }: OutgoingMessage): PendingPublish | undefined {
    const [first] = this.#pendingByKey.get(returnKey) ?? [];
    return first && !isDeepStrictEqual(first.message.options, options) ? first : undefined;
  }

  #forget(returnKey: string, pending: PendingPublish): void {
    const alike = this.#pendingByKey.get(returnKey);
    if (alike?.delete(pending) && alike.size === 0) this.#pendingByKey.delete(returnKey);
  }

  /** Throws if nothing was sent. */
  #send(message: OutgoingMessage): PendingPublish {
    const { exchange, routingKey, content, options, frameSize } = message;
    checkFrameSize(frameSize, this.#handle.channel);
    let confirm: (isTaken: boolean) => void;
    const confirmed = new Promise<boolean>((resolve) => (confirm = resolve));
    this.#handle.channel.publish(exchange, routingKey, content, options, (error) => confirm(!error));
    return { message, confirmed, isReturned: false };
  }

  async #await(pending: PendingPublish): Promise<void> {
    const handle = this.#handle;
    const isTaken = await handle.reply(pending.confirmed).catch(() => false);
    const exchange = `exchange ${JSON.stringify(pending.message.exchange)}`;
    if (pending.isReturned) {
      throw new PublishRefusedError(
        `The ${exchange} has no queue for a mandatory message. Bind one to its routing key.`,
      );
    }
    if (isTaken) return;
    if (handle.isOpen) {
      throw new PublishRefusedError(
        `A queue behind the ${exchange} refused a message, as a full one does. Other queues may have taken it.`,
      );
    }
    throw new CommitOutcomeUnknownError(
      'A message was sent and no confirm came, so it may or may not be queued. If you send it again, give it ' +
        'the same messageId, so that its consumers can recognise a duplicate.',
      { cause: handle.cause },
    );
  }
}

/** A hash of the parts by which a returned message is recognised. */
function returnKeyOf(exchange: string, routingKey: string, messageId: unknown, content: Buffer): string {
  return createHash('sha256')
    .update(JSON.stringify([exchange, routingKey, messageId]))
    .update(content)
    .digest('base64');
}
