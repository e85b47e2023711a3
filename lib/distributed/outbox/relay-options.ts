import type { ErrorHandler } from '../../core/connection/supervisor';
import {
  aFunction,
  aTimeout,
  checkOptions,
  type Checks,
  isDelay,
  satisfying,
} from '../../core/options/checks';

/** The options of `relay()`. */
export interface RelayOptions {
  /** How many messages, each of another key, may be in the handler at once. Default: 32. */
  readonly concurrency?: number | undefined;
  /** A message is parked after this many failures, or at once if an error has `undeliverable: true`. Default: 20. `Infinity` parks none. */
  readonly maxAttempts?: number | undefined;
  /** About how many ms a message waits after its first failure. It doubles, up to a minute. Default: 250. */
  readonly retryDelay?: number | undefined;
  /** A handler that takes more ms than this has failed. Default: 30,000. */
  readonly timeout?: number | undefined;
  /** Milliseconds between looks at the table when no commit wakes the relay. Default: 20 after a message, 200 after 10 s with none. */
  readonly pollInterval?: number | undefined;
  /**
   * How many ms pass before another relay takes over the keys of one that has died. A live relay renews its leases.
   * Default: 5,000.
   */
  readonly lease?: number | undefined;
  /** Gets each failure of the handler or of the database, and each `MessageParkedError`. Default: a process warning. */
  readonly onError?: ErrorHandler | undefined;
}

type Unset = 'onError' | 'pollInterval';

export type RelaySettings = Readonly<Record<Exclude<keyof RelayOptions, Unset>, number>> &
  Pick<RelayOptions, Unset>;

const DEFAULTS: RelaySettings = {
  concurrency: 32,
  maxAttempts: 20,
  retryDelay: 250,
  timeout: 30_000,
  lease: 5_000,
};

const isWhole = (value: unknown, most: number): boolean =>
  Number.isInteger(value) && (value as number) >= 1 && (value as number) <= most;

const CHECKS: Checks<RelaySettings> = {
  concurrency: satisfying('a whole number from 1 to 500', (value) => isWhole(value, 500)),
  maxAttempts: satisfying(
    'a whole number from 1, or Infinity',
    (value) => value === Infinity || isWhole(value, Infinity),
  ),
  retryDelay: satisfying('milliseconds, from 0', isDelay),
  timeout: aTimeout,
  pollInterval: aTimeout,
  lease: satisfying('milliseconds, from 100', (value) => isDelay(value) && value >= 100),
  onError: aFunction,
};

export function relaySettings(options: unknown): RelaySettings {
  return { ...DEFAULTS, ...checkOptions(options, CHECKS, 'options of relay()') };
}

/** How long to wait for the next scan, when the last message came `quietFor` ms ago. */
export function pollDelay({ pollInterval }: RelaySettings, quietFor: number): number {
  return pollInterval ?? (quietFor < 10_000 ? 20 : 200);
}
