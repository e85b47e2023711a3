import type { Channel } from 'amqplib';
import type { CommitReply } from '../../core/adapter/adapter';
import { UnexpectedRollbackError } from '../../core/errors';
import { type AmqpConnection, isPartialCompletion, isRefusalBeforeCommit, sendTx } from './driver';
import { Link } from './channel-handle';

/** Writes all of one transaction to a channel, in one tick. If it throws, none of that is committed. */
export type Writer = (channel: Channel) => void;

/**
 * A channel in transaction mode. A commit covers all that was written to the channel, so nothing is written
 * but by `commit`, and its callers must take turns.
 */
export class TransactedChannel {
  readonly link: Link;
  #returned = 0;

  private constructor(link: Link) {
    this.link = link;
    link.channel.on('return', () => this.#returned++);
  }

  static async open(connection: AmqpConnection, timeout: number): Promise<TransactedChannel> {
    const link = await Link.open(connection.createChannel(), timeout);
    await link.prepare(sendTx(link.channel, 'select'));
    return new TransactedChannel(link);
  }

  get isOpen(): boolean {
    return this.link.isOpen;
  }

  /** Rejects if the outcome is unknown. */
  async commit(write: Writer): Promise<CommitReply> {
    const { link } = this;
    if (!link.isOpen) {
      const message = 'Its channel was lost before the commit. Nothing was published or acknowledged.';
      return { outcome: 'rolled-back', error: new UnexpectedRollbackError(message, { cause: link.cause }) };
    }
    try {
      write(link.channel);
    } catch (error) {
      await link.reply(sendTx(link.channel, 'rollback')).catch((cause: unknown) => link.close(cause));
      return { outcome: 'rolled-back', error };
    }

    this.#returned = 0;
    try {
      await link.reply(sendTx(link.channel, 'commit'));
    } catch (error) {
      link.close(error);
      if (isRefusalBeforeCommit(error)) return { outcome: 'rolled-back', error };
      if (isPartialCompletion(error)) return { outcome: 'mixed', error };
      throw error;
    }
    // Returns come ahead of the commit's reply.
    if (this.#returned === 0) return { outcome: 'committed' };
    return {
      outcome: 'mixed',
      error: new Error(`No queue was found for ${this.#returned} of its mandatory messages.`),
    };
  }
}
