import type { CommitReply } from '../../core/adapter/adapter';
import type { TransactedChannel, Writer } from './transacted-channel';
import { Turns } from './mutex';

/** The lock on a transacted channel, under which no transaction can commit another's work. */
export class Committer {
  readonly turns: Turns;
  readonly #channel: () => Promise<TransactedChannel>;

  constructor(channel: () => Promise<TransactedChannel>, timeout: number) {
    this.turns = new Turns(timeout);
    this.#channel = channel;
  }

  /** Rejects if the outcome is unknown. Failing to get a turn or a channel is a rollback. */
  async commit(write: Writer): Promise<CommitReply> {
    let sent: Promise<CommitReply> | undefined;
    try {
      return await this.turns.run(async () => (sent = (await this.#channel()).commit(write)));
    } catch (error) {
      return sent ?? { outcome: 'rolled-back', error };
    }
  }
}
