import type { CommitReply } from '../../core/adapter/adapter';
import type { TransactedChannel, Writer } from './transacted-channel';
import { Mutex } from './mutex';

/** Runs the commits of a transacted channel one at a time, so that no transaction can commit another's work. */
export class CommitQueue {
  readonly mutex: Mutex;
  readonly #channel: () => Promise<TransactedChannel>;

  constructor(channel: () => Promise<TransactedChannel>, timeout: number) {
    this.mutex = new Mutex(timeout);
    this.#channel = channel;
  }

  /** Rejects if the outcome is unknown. Failing to get the mutex or a channel is a rollback. */
  async commit(write: Writer): Promise<CommitReply> {
    let sent: Promise<CommitReply> | undefined;
    try {
      return await this.mutex.run(async () => (sent = (await this.#channel()).commit(write)));
    } catch (error) {
      return sent ?? { outcome: 'rolled-back', error };
    }
  }
}
