import { ReactiveTransactionManager } from '../../core/manager/reactive-transaction-manager';
import { type Check, type Checks, isDelay, satisfying } from '../../core/options/checks';
import { backoff } from '../../core/timing/backoff';
import { MAX_DELAY } from '../../core/timing/deadline';
import type { Transaction } from '../../core/transaction/transaction';

/** Handles one message in its transaction. An Observable or a Promise that it returns is waited for. */
export type MessageHandler<Message> = (message: Message, transaction: Transaction) => unknown;

/** The options that `listen()` takes on every broker. */
export interface ListenOptions {
  /**
   * Opens each message's transaction, and gets the failures in its `onError`. If it does not cover the broker, it
   * commits first and the broker after it. Default: the broker's own transaction.
   */
  readonly manager?: ReactiveTransactionManager | undefined;
  /** How many messages are handled at once. Default: 1. */
  readonly concurrency?: number | undefined;
  /** After this many failures a message goes to the dead-letter queue. Default: 10. */
  readonly maxAttempts?: number | undefined;
  /** Milliseconds before the second attempt, give or take half. It doubles, up to a minute. Default: 250. */
  readonly retryDelay?: number | undefined;
}

export const LISTEN_DEFAULTS = { concurrency: 1, maxAttempts: 10, retryDelay: 250 } as const;

const LONGEST_RETRY_DELAY = 60_000;

const FIRST_PAUSE = 100;
export const LONGEST_PAUSE = 5_000;

const isFromOne = (value: unknown): value is number => Number.isInteger(value) && (value as number) >= 1;

/** A number of messages that a consumer holds at once. */
export const aMessageCount: Check<number> = satisfying(
  'a whole number from 1 to 65535',
  (value) => isFromOne(value) && value <= 65_535,
);

export const LISTEN_CHECKS: Checks<{ [Key in keyof ListenOptions]-?: NonNullable<ListenOptions[Key]> }> = {
  manager: satisfying('a ReactiveTransactionManager', (value) => value instanceof ReactiveTransactionManager),
  concurrency: aMessageCount,
  maxAttempts: satisfying(
    'a whole number from 1, or Infinity',
    (value) => isFromOne(value) || value === Infinity,
  ),
  retryDelay: satisfying('milliseconds, from 0', isDelay),
};

/** The ms that a message waits after its attempt number `attempt` has failed. */
export function delayAfter(attempt: number, retryDelay: number): number {
  return Math.min(backoff(attempt, retryDelay, LONGEST_RETRY_DELAY), MAX_DELAY);
}

/** The ms to wait after try number `tries` at a broker, or a dead-letter queue, that is out of reach. */
export function pauseAfter(tries: number): number {
  return backoff(tries, FIRST_PAUSE, LONGEST_PAUSE);
}
