import type { Channel } from 'amqplib';
import type { CommitReply } from '../../core/adapter/adapter';
import { UnexpectedRollbackError } from '../../core/errors';
import { type AmqpConnection, isPartialCompletion, isRefusalBeforeCommit, sendTx } from './driver';
import { ChannelHandle } from './channel-handle';

/** Writes all of one transaction to a channel, in one tick. If it throws, none of that is committed. */
export type Writer = (channel: Channel) => void;

/**
 * A channel in transaction mode. A commit covers all that was written to the channel. So only `commit` writes to it,
 * and `CommitQueue` lets one caller in at a time.
 */
export class TransactedChannel {
  readonly handle: ChannelHandle;
  #returned = 0;

  private constructor(handle: ChannelHandle) {
    this.handle = handle;
    handle.channel.on('return', () => this.#returned++);
  }

  static async open(connection: AmqpConnection, timeout: number): Promise<TransactedChannel> {
    const handle = await ChannelHandle.open(connection.createChannel(), timeout);
    await handle.replyBeforeSend(sendTx(handle.channel, 'select'));
    return new TransactedChannel(handle);
  }

  get isOpen(): boolean {
    return this.handle.isOpen;
  }

  /** Rejects if the outcome is unknown. */
  async commit(write: Writer): Promise<CommitReply> {
    const { handle } = this;
    if (!handle.isOpen) {
      const message =
        'The RabbitMQ channel was lost before the commit. Nothing was published or acknowledged.';
      return { outcome: 'rolled-back', error: new UnexpectedRollbackError(message, { cause: handle.cause }) };
    }
    try {
      write(handle.channel);
    } catch (error) {
      await handle.reply(sendTx(handle.channel, 'rollback')).catch((cause: unknown) => handle.close(cause));
      return { outcome: 'rolled-back', error };
    }

    this.#returned = 0;
    try {
      await handle.reply(sendTx(handle.channel, 'commit'));
    } catch (error) {
      handle.close(error);
      if (isRefusalBeforeCommit(error)) return { outcome: 'rolled-back', error };
      if (isPartialCompletion(error)) return { outcome: 'mixed', error };
      throw error;
    }
    // Returns come ahead of the commit's reply.
    if (this.#returned === 0) return { outcome: 'committed' };
    return {
      outcome: 'mixed',
      error: new Error(`No queue was found for ${this.#returned} of the transaction's mandatory messages.`),
    };
  }
}
