import { setImmediate as nextTurn } from 'node:timers/promises';
import type { ConsumeMessage } from 'amqplib';
import { ConsumerLostError } from './amqp-errors';
import type { ConsumeSettings } from './amqp-options';
import { Committer } from './commit-queue';
import { frameMaxOf, isNotFound } from './driver';
import type { FailureCounts } from './failure-counts';
import type { Link } from './channel-handle';
import type { Publisher } from './publisher';
import { Receipt } from './tracked-delivery';
import type { TransactedChannel } from './transacted-channel';

/** How long a stopped consumer keeps deliveries on which no transaction works. */
const LINGER = 1_000;

/** What an adapter's consumers share. */
export interface ConsumerSetup {
  readonly timeout: number;
  readonly publisher: Publisher;
  readonly failures: FailureCounts;
  readonly openChannel: () => Promise<TransactedChannel>;
}

interface Listener {
  next(receipt: Receipt): void;
  error(error: unknown): void;
}

/** One subscription to a queue, on a channel of its own, which outlives it until its deliveries are settled. */
export class Consumer {
  readonly settings: ConsumeSettings;
  readonly publisher: Publisher;
  readonly failures: FailureCounts;
  readonly committer: Committer;
  /** In the order of their arrival. */
  readonly #receipts = new Set<Receipt>();
  /** Absent once it is stopped. */
  #listener: Listener | undefined;
  #link: Link | undefined;
  #tag: string | undefined;
  /** What the subscriber was working on when it left, perhaps because of an error over those very messages. */
  #suspects: readonly Receipt[] = [];
  /** As `take()` does. */
  #hasLeftInEmission = false;
  #linger: NodeJS.Timeout | undefined;

  constructor(setup: ConsumerSetup, settings: ConsumeSettings, listener: Listener) {
    this.settings = settings;
    this.publisher = setup.publisher;
    this.failures = setup.failures;
    this.#listener = listener;
    const opening = setup.openChannel();
    this.committer = new Committer(() => opening, setup.timeout);
    const starting = opening.then(({ link }) => this.#start(link));
    starting.catch(async (error: unknown) => {
      // On a closed connection, a retry() with no delay would otherwise never yield to the event loop.
      await nextTurn();
      this.#report('could not start', error);
      this.#link?.close();
    });
  }

  get isStopped(): boolean {
    return !this.#listener;
  }

  get isConnected(): boolean {
    return this.#link?.isOpen ?? false;
  }

  get frameMax(): number {
    return this.#link ? frameMaxOf(this.#link.channel) : Infinity;
  }

  /** Takes no more deliveries. Those that were emitted stay valid, as `take()` and `takeUntil()` need. */
  stop(inHand: readonly Receipt[] = []): void {
    if (this.isStopped) return;
    this.#suspects = inHand.filter((receipt) => this.#receipts.has(receipt));
    this.#listener = undefined;
    this.#cancel();
    this.review();
  }

  /** Gives up the channel, and with it every delivery. */
  abandon(cause: unknown): void {
    this.#report('could not requeue or dead-letter a message', cause);
    this.#link?.close(cause);
  }

  /** Emits a message again that the broker still counts as delivered. */
  repeat(message: ConsumeMessage): void {
    if (!this.isStopped) this.#receive({ ...message, fields: { ...message.fields, redelivered: true } });
  }

  /** Whether a scope of `receipt` that was cancelled fell to another's error, or to a shutdown. */
  excuses(receipt: Receipt): boolean {
    return this.isStopped && (this.#hasLeftInEmission || !this.#suspects.includes(receipt));
  }

  oldestWaiting(): Receipt | undefined {
    for (const receipt of this.#receipts) {
      if (receipt.isOpen && !receipt.isAtWork && !receipt.isStarted) return receipt;
    }
    return undefined;
  }

  dismiss(receipt: Receipt): void {
    this.#receipts.delete(receipt);
    this.review();
  }

  /** Winds a stopped consumer down, as far as its deliveries allow. */
  review(): void {
    if (!this.isStopped) return;
    clearTimeout(this.#linger);
    if (this.#receipts.size === 0) this.#link?.close();
    else if (this.isConnected) this.#linger = setTimeout(() => this.#giveBackIfIdle(), LINGER);
  }

  async #start(link: Link): Promise<void> {
    const { queue, prefetch } = this.settings;
    const { topology } = this.publisher;
    const { channel } = link;
    this.#link = link;
    link.onEnd = () => this.#lose();
    // If it is stopped by now, this closes the channel.
    this.review();
    if (!link.isOpen) return;
    // First, so that a misspelt name leaves no dead-letter queue behind.
    await topology.requireQueue(queue);
    await topology.ensureDeadLetterQueue(this.settings).catch((error: unknown) => {
      // Its node is down, which matters only to the messages that must go there.
      if (!isNotFound(error)) throw error;
    });
    await link.reply(channel.prefetch(prefetch));
    // Deliveries can come in the same tick as the reply, and their commits must wait for it.
    await this.committer.turns.run(async () => {
      this.#tag = (await link.reply(channel.consume(queue, (message) => this.#receive(message)))).consumerTag;
    });
  }

  #cancel(): void {
    const link = this.#link;
    if (!link?.isOpen || this.#receipts.size === 0) return;
    this.committer.turns
      .run(async () => this.#tag && link.reply(link.channel.cancel(this.#tag)))
      .catch((error: unknown) => link.close(error));
  }

  #receive(message: ConsumeMessage | null): void {
    if (!message) {
      // From RabbitMQ 4.3, a consumer timeout requeues deliveries and leaves the channel open. A commit on it would
      // publish, and its acknowledgements would be ignored.
      const what = 'was cancelled by the broker, as when the queue is deleted or its consumer timeout passes';
      this.#report(what, undefined);
      this.#link?.close(new Error(`The consumer ${what}.`));
      return;
    }
    const receipt = new Receipt(this, message);
    this.#receipts.add(receipt);
    if (!this.#listener) {
      receipt.giveBack();
    } else if (receipt.begin()) {
      this.#listener.next(receipt);
      this.#hasLeftInEmission = this.isStopped;
    }
  }

  #giveBackIfIdle(): void {
    const receipts = [...this.#receipts];
    if (receipts.some((receipt) => receipt.isAtWork)) return;
    for (const receipt of this.#suspects) receipt.fail();
    for (const receipt of receipts) receipt.giveBack();
  }

  #lose(): void {
    for (const receipt of this.#receipts) receipt.lose();
    this.#report(this.#tag ? 'lost its channel or connection' : 'could not start', this.#link?.cause);
    this.review();
  }

  #report(what: string, cause: unknown): void {
    const listener = this.#listener;
    this.stop();
    const remedy = isNotFound(cause) ? 'Declare the queue or bring its node back' : 'Deal with the cause';
    listener?.error(
      new ConsumerLostError(
        `The consumer of queue ${JSON.stringify(this.settings.queue)} ${what}. What it had not settled stays ` +
          `with the broker. ${remedy}, and subscribe again, as with retry({ delay }).`,
        { cause },
      ),
    );
  }
}
