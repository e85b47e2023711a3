import { ADAPTER_CHECKS } from '../../core/adapter/adapter-options';
import { aTimeout, type Check, checkOptions, type Checks, invalid, oneOf } from '../../core/options/checks';
import {
  aMessageCount,
  LISTEN_CHECKS,
  LISTEN_DEFAULTS,
  type ListenOptions,
} from '../listening/listen-options';
import { aShortString } from './outgoing-message';

/** The options of an `AmqpAdapter`. */
export interface AmqpAdapterOptions {
  /** Milliseconds to wait for a channel, for a turn on it, or for one answer of the broker. Default: 30,000. */
  readonly replyTimeout?: number | undefined;
  /** Refuses publishes and acknowledgements outside a transaction. */
  readonly requireTransaction?: boolean | undefined;
}

/** The options of `consume()`. */
export interface ConsumeOptions {
  /** How many deliveries may be unsettled at once, those that wait to come again included. Default: 10. */
  readonly prefetch?: number | undefined;
  /** After this many failures a message goes to the dead-letter queue. Default: 10. */
  readonly maxAttempts?: number | undefined;
  /** Milliseconds before the second attempt, give or take half. It doubles, up to a minute. Default: 250. */
  readonly retryDelay?: number | undefined;
  /** Declared as a durable queue unless it exists. Default: the queue's name with `.dead-letter` added. */
  readonly deadLetterQueue?: string | undefined;
  /** The type with which the dead-letter queue is declared, if it does not exist. Default: the broker's. */
  readonly deadLetterQueueType?: 'classic' | 'quorum' | undefined;
  /** A delivery fails if neither `ack()` nor `reject()` is subscribed within this many ms. Default: 300,000. */
  readonly ackTimeout?: number | undefined;
}

/** The options of `AmqpAdapter.listen()`. */
export interface AmqpListenOptions
  extends ListenOptions, Pick<ConsumeOptions, 'deadLetterQueue' | 'deadLetterQueueType'> {
  /**
   * How many messages may be unacknowledged at once, those that wait to come again included. Default: twice
   * `concurrency`, and at least 10.
   */
  readonly prefetch?: number | undefined;
}

/** The options of `confirmedPublisher()`. */
export interface ConfirmedPublisherOptions {
  /** It must exist. With `''`, a message's topic is the name of a queue. */
  readonly exchange: string;
  /** Milliseconds to wait for a channel, or for one answer of the broker. Default: 30,000. */
  readonly replyTimeout?: number | undefined;
}

export type ConsumeSettings = {
  readonly [Key in Exclude<keyof ConsumeOptions, 'deadLetterQueueType'>]: NonNullable<ConsumeOptions[Key]>;
} & Pick<ConsumeOptions, 'deadLetterQueueType'> & { readonly queue: string };

/** What a consumer's channel is set up with. */
export type QueueSettings = Pick<
  ConsumeSettings,
  'queue' | 'prefetch' | 'deadLetterQueue' | 'deadLetterQueueType'
>;

export type ListenSettings = QueueSettings & ListenOptions & { readonly concurrency: number };

export const DEFAULT_REPLY_TIMEOUT = 30_000;

export const AMQP_ADAPTER_CHECKS: Checks<AmqpAdapterOptions> = {
  replyTimeout: aTimeout,
  requireTransaction: ADAPTER_CHECKS.requireTransaction,
};

export const PUBLISHER_CHECKS: Checks<ConfirmedPublisherOptions> = {
  exchange: aShortString,
  replyTimeout: aTimeout,
};

/** To the broker, an empty name means whichever queue the channel declared last. */
export const aQueue: Check<string> = (value, label) => {
  if (value === '') throw invalid(label, value, "a queue's name");
  return aShortString(value, label);
};

const DEFAULT_PREFETCH = 10;
const MAX_PREFETCH = 65_535;

const QUEUE_CHECKS: Checks<Omit<QueueSettings, 'queue'>> = {
  prefetch: aMessageCount,
  deadLetterQueue: aQueue,
  deadLetterQueueType: oneOf(['classic', 'quorum'] as const),
};

const CONSUME_CHECKS: Checks<Omit<ConsumeSettings, 'queue'>> = {
  prefetch: QUEUE_CHECKS.prefetch,
  maxAttempts: LISTEN_CHECKS.maxAttempts,
  retryDelay: LISTEN_CHECKS.retryDelay,
  deadLetterQueue: QUEUE_CHECKS.deadLetterQueue,
  deadLetterQueueType: QUEUE_CHECKS.deadLetterQueueType,
  ackTimeout: aTimeout,
};

export function consumeSettings(name: unknown, options: unknown): ConsumeSettings {
  const queue = aQueue(name, 'queue of consume()');
  const given = checkOptions(options, CONSUME_CHECKS, 'consume options');
  const deadLetterQueue = deadLetterQueueOf(queue, given.deadLetterQueue, 'consume options');
  const { maxAttempts, retryDelay } = LISTEN_DEFAULTS;
  return {
    prefetch: DEFAULT_PREFETCH,
    maxAttempts,
    retryDelay,
    ackTimeout: 300_000,
    ...given,
    queue,
    deadLetterQueue,
  };
}

export function listenSettings(name: unknown, options: unknown): ListenSettings {
  const queue = aQueue(name, 'queue of listen()');
  const given = checkOptions<ListenOptions & Omit<QueueSettings, 'queue'>>(
    options,
    { ...LISTEN_CHECKS, ...QUEUE_CHECKS },
    'listen options',
  );
  const { concurrency = LISTEN_DEFAULTS.concurrency } = given;
  const { prefetch = Math.min(Math.max(DEFAULT_PREFETCH, 2 * concurrency), MAX_PREFETCH) } = given;
  if (prefetch < concurrency)
    throw invalid(
      '"prefetch" in listen options',
      prefetch,
      `at least "concurrency", which is ${concurrency}`,
    );
  return {
    ...given,
    queue,
    concurrency,
    prefetch,
    deadLetterQueue: deadLetterQueueOf(queue, given.deadLetterQueue, 'listen options'),
  };
}

function deadLetterQueueOf(queue: string, given: string | undefined, options: string): string {
  const label = `"deadLetterQueue" in ${options}`;
  const name = aQueue(given ?? `${queue}.dead-letter`, label);
  if (name !== queue && !name.startsWith('amq.')) return name;
  throw invalid(label, name, "the name of another queue, which does not start with 'amq.'");
}
