import type { Supervisor } from '../../core/connection/supervisor';
import { type Context, runIn } from '../../core/context/context';
import { type Failure, UnexpectedRollbackError } from '../../core/errors';
import { ConditionVariable } from '../../core/timing/condition-variable';
import type { BrokerConsumer, BrokerDelivery, DeliverySink, MessageSource } from './broker';
import { delayAfter, pauseAfter } from './listen-options';
import { type HandlingResult, MessageTransaction, type TransactionPlan } from './message-transaction';

/** One crash says little of the message in hand. So a broker's count condemns none before this many deliveries. */
const FEWEST_DELIVERIES = 3;

/** What the consumers of one subscription to `listen()` share. */
export interface Listening<Message> {
  readonly source: MessageSource<Message>;
  readonly plan: TransactionPlan<Message>;
  readonly supervisor: Supervisor;
  /** The context of the handlers, which has no transaction. */
  readonly context: Context;
  readonly concurrency: number;
  readonly maxAttempts: number;
  readonly retryDelay: number;
  emit(message: Message): void;
  /** Sends an error to `onError`. `step` is a phrase such as `'the handler'`. */
  report(error: unknown, step: string): void;
}

/** Why a consumer ended. One that was closed on purpose has no error. */
export interface ConsumerEnd {
  readonly failure: Failure | undefined;
  readonly isFatal: boolean;
}

/**
 * ```text
 * opening ──▶ dispatching ──▶ closing
 *    └───────────────────────────▲
 * ```
 * In `closing` no handler starts. The consumer is closed once the work in hand is over.
 */
type State = 'opening' | 'dispatching' | 'closing';

interface Attempt<Message> {
  readonly delivery: BrokerDelivery<Message>;
  readonly number: number;
}

/** Gives the deliveries of one consumer to the handler, and decides what becomes of each. */
export class Dispatcher<Message> implements DeliverySink<Message> {
  hasHandledAny = false;
  readonly #listening: Listening<Message>;
  readonly #ready: Attempt<Message>[] = [];
  readonly #running = new Set<MessageTransaction<Message>>();
  readonly #timers = new Set<NodeJS.Timeout>();
  readonly #changed = new ConditionVariable();
  #state: State = 'opening';
  #consumer: BrokerConsumer | undefined;
  #end: ConsumerEnd = { failure: undefined, isFatal: false };
  #isLost = false;
  /** How many messages are on their way back to the broker, or to the dead-letter queue. */
  #settling = 0;
  /**
   * How many more messages may be dead-lettered by the broker's count alone. A crash raises the count of all that were
   * prefetched, but only the first `concurrency` of them were being handled.
   */
  #suspects: number;

  constructor(listening: Listening<Message>) {
    this.#listening = listening;
    this.#suspects = listening.concurrency;
  }

  /** Resolves when the consumer is closed and its transactions have ended. Never rejects. */
  async run(): Promise<ConsumerEnd> {
    const { source, supervisor } = this.#listening;
    try {
      this.#consumer = await source.open(this);
    } catch (error) {
      this.#state = 'closing';
      return { failure: { error }, isFatal: source.isFatal(error) };
    }
    if (this.#state === 'opening') this.#state = 'dispatching';
    else supervisor.hold();
    this.#dispatch();
    while (this.#state !== 'closing' || this.#running.size + this.#settling > 0) await this.#changed.wait();
    // A consumer may report its own closing as a loss.
    const end = this.#end;
    try {
      await this.#consumer.close();
    } catch (error) {
      if (!this.#isLost) this.#listening.report(error, 'the closing of the consumer');
    }
    supervisor.release();
    return end;
  }

  deliver(delivery: BrokerDelivery<Message>): void {
    if (this.#state === 'closing') return;
    this.#ready.push({ delivery, number: delivery.attempt });
    this.#dispatch();
  }

  lost(error: unknown): void {
    if (this.#isLost) return;
    this.#isLost = true;
    if (!this.#end.isFatal)
      this.#end = { failure: { error }, isFatal: this.#listening.source.isFatal(error) };
    this.close();
    for (const transaction of this.#running) transaction.interrupt(error);
  }

  /** Lets the handlers that are running finish, and then gives the other messages back to the broker. */
  close(): void {
    if (this.#state === 'closing') return;
    if (this.#state === 'dispatching') this.#listening.supervisor.hold();
    this.#state = 'closing';
    this.#ready.length = 0;
    for (const timer of this.#timers) clearTimeout(timer);
    if (!this.#isLost && this.#running.size > 0) this.#consumer?.pause?.();
    this.#changed.notify();
  }

  #dispatch(): void {
    while (this.#state === 'dispatching' && this.#running.size < this.#listening.concurrency) {
      const attempt = this.#ready.shift();
      if (!attempt) return;
      this.#start(attempt);
    }
    if (this.#state === 'closing') this.#changed.notify();
  }

  #start(attempt: Attempt<Message>): void {
    const { source, plan, context, supervisor, maxAttempts } = this.#listening;
    const { delivery, number } = attempt;
    const isSuspect = number > Math.max(maxAttempts, FEWEST_DELIVERIES, (source.idleReturns ?? 0) + 1);
    if ((delivery.failures ?? 0) >= maxAttempts || (isSuspect && this.#suspects-- > 0)) {
      this.#discard(delivery, deliveredTooOften(number - 1), number - 1);
      return;
    }
    let message: Message;
    try {
      message = delivery.read(number);
    } catch (error) {
      this.#discard(delivery, error, number);
      return;
    }
    const transaction = new MessageTransaction(plan, delivery, message);
    this.#running.add(transaction);
    supervisor.hold();
    transaction.run(context, (result) => {
      this.#running.delete(transaction);
      this.#conclude(attempt, message, result);
      this.#dispatch();
      supervisor.release();
    });
  }

  #conclude(attempt: Attempt<Message>, message: Message, { outcome, failure }: HandlingResult): void {
    if (outcome === 'refused') {
      this.#end = { failure, isFatal: true };
      this.close();
      return;
    }
    // The loss of the consumer is reported once, and not for each transaction that it rolled back.
    if (failure && !(this.#isLost && failure.error === this.#end.failure?.error))
      this.#listening.report(failure.error, 'the handling of a message');
    if (outcome === 'handled') {
      this.hasHandledAny = true;
      this.#listening.emit(message);
    } else if (outcome === 'unknown') {
      // To run it again or dead-letter it could do so twice. A new consumer gets it only if it was not acknowledged.
      this.close();
    } else {
      this.#fail(attempt, failure.error, outcome === 'partial');
    }
  }

  #fail({ delivery, number }: Attempt<Message>, error: unknown, isFinal: boolean): void {
    const { maxAttempts, retryDelay } = this.#listening;
    if (this.#isLost) return;
    delivery.countFailure(number);
    if (isFinal || number >= maxAttempts) this.#deadLetter(delivery, error, number);
    else this.#after(delayAfter(number, retryDelay), () => this.#bringAgain(delivery, number + 1));
  }

  #bringAgain(delivery: BrokerDelivery<Message>, number: number): void {
    if (delivery.requeue) {
      void this.#settle(delivery.requeue, (error) => this.lost(error));
    } else {
      this.#ready.unshift({ delivery, number });
      this.#dispatch();
    }
  }

  /** Dead-letters a message that the handler does not get to see. */
  #discard(delivery: BrokerDelivery<Message>, cause: unknown, attempts: number): void {
    this.#listening.report(cause, 'the receipt of a message');
    this.#deadLetter(delivery, cause, attempts);
  }

  #deadLetter(delivery: BrokerDelivery<Message>, cause: unknown, attempts: number, tries = 1): void {
    void this.#settle(
      () => delivery.deadLetter(cause, attempts),
      (error) => {
        if (!this.#isLost) this.#listening.report(error, 'the dead-lettering of a message');
        this.#after(pauseAfter(tries), () => this.#deadLetter(delivery, cause, attempts, tries + 1));
      },
    );
  }

  async #settle(send: () => Promise<void> | void, onError: (error: unknown) => void): Promise<void> {
    const { supervisor, context } = this.#listening;
    this.#settling++;
    supervisor.hold();
    try {
      await runIn(context, send);
    } catch (error) {
      onError(error);
    }
    this.#settling--;
    this.#dispatch();
    supervisor.release();
  }

  #after(ms: number, action: () => void): void {
    if (this.#state === 'closing') return;
    const timer = setTimeout(() => {
      this.#timers.delete(timer);
      action();
    }, ms);
    this.#timers.add(timer);
  }
}

function deliveredTooOften(deliveries: number): Error {
  return new UnexpectedRollbackError(
    `A message has had ${deliveries} deliveries and no acknowledgement, as when its handler crashes the process or ` +
      'makes the broker close the consumer. It goes to the dead-letter queue with no further attempt.',
  );
}
