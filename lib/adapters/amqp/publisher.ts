import { ConfirmChannel } from './confirm-channel';
import type { AmqpConnection } from './driver';
import { ChannelHandle, reopening } from './channel-handle';
import type { OutgoingMessage } from './outgoing-message';
import { Topology } from './topology';

/** Publishes outside transactions. */
export class Publisher {
  readonly topology: Topology;
  readonly #channel: () => Promise<ConfirmChannel>;

  constructor(connection: AmqpConnection, timeout: number) {
    this.topology = new Topology(connection, timeout);
    this.#channel = reopening(
      async () => new ConfirmChannel(await ChannelHandle.open(connection.createConfirmChannel(), timeout)),
    );
  }

  /** Resolves only on the broker's confirm. */
  async publish(message: OutgoingMessage): Promise<void> {
    await this.topology.check(message);
    try {
      await (await this.#channel()).publish(message);
    } catch (error) {
      this.topology.forget();
      throw error;
    }
  }
}
