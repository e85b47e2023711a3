import { ADAPTER_CHECKS } from '../../core/adapter/adapter-options';
import {
  aTimeout,
  type Check,
  checkOptions,
  type Checks,
  invalid,
  isDelay,
  oneOf,
  satisfying,
} from '../../core/options/checks';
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

const isFromOne = (value: unknown): value is number => Number.isInteger(value) && (value as number) >= 1;

const CONSUME_CHECKS: Checks<Omit<ConsumeSettings, 'queue'>> = {
  prefetch: satisfying('a whole number from 1 to 65535', (value) => isFromOne(value) && value <= 65_535),
  maxAttempts: satisfying(
    'a whole number from 1, or Infinity',
    (value) => isFromOne(value) || value === Infinity,
  ),
  retryDelay: satisfying('milliseconds, from 0', isDelay),
  deadLetterQueue: aQueue,
  deadLetterQueueType: oneOf(['classic', 'quorum'] as const),
  ackTimeout: aTimeout,
};

export function consumeSettings(name: unknown, options: unknown): ConsumeSettings {
  const queue = aQueue(name, 'queue of consume()');
  const given = checkOptions(options, CONSUME_CHECKS, 'consume options');
  const label = '"deadLetterQueue" in consume options';
  const deadLetterQueue = aQueue(given.deadLetterQueue ?? `${queue}.dead-letter`, label);
  if (deadLetterQueue === queue || deadLetterQueue.startsWith('amq.')) {
    throw invalid(label, deadLetterQueue, "the name of another queue, which does not start with 'amq.'");
  }
  return {
    prefetch: 10,
    maxAttempts: 10,
    retryDelay: 250,
    ackTimeout: 300_000,
    ...given,
    queue,
    deadLetterQueue,
  };
}
