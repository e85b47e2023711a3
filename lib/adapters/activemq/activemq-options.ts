import { type ConnectionOptions, createSecureContext } from 'node:tls';
import { acquireTimeoutOf, ADAPTER_CHECKS } from '../../core/adapter/adapter-options';
import {
  aTimeout,
  type Check,
  checkOptions,
  type Checks,
  invalid,
  satisfying,
} from '../../core/options/checks';
import {
  aMessageCount,
  LISTEN_CHECKS,
  LISTEN_DEFAULTS,
  type ListenOptions,
} from '../listening/listen-options';
import { aDestination, aSource, type Destination } from './destination';
import { aShortString, isShortString } from './short-string';

/** The options of an `ActiveMqAdapter`. */
export interface ActiveMqAdapterOptions {
  /** The broker's OpenWire connector: `tcp://host:port`, or `ssl://host:port` for TLS. */
  readonly url: string;
  readonly username?: string | undefined;
  readonly password?: string | undefined;
  /** Passed to `tls.connect()`, for a private `ca` or a client certificate. Needs an `ssl://` URL. */
  readonly tls?: ConnectionOptions | undefined;
  /** The most connections for sending, and the most for each listener. Default: 10. */
  readonly poolSize?: number | undefined;
  /** Milliseconds in which a connection must open and log in. Default: 30,000. */
  readonly acquireTimeout?: number | undefined;
  /** Milliseconds to wait for an answer of the broker, before the connection is given up. Default: 30,000. */
  readonly replyTimeout?: number | undefined;
  /** Milliseconds of silence after which either side gives a connection up. Default: 30,000. */
  readonly inactivityTimeout?: number | undefined;
  /** The most bytes in a frame, and in a body once it is decompressed. Default: 16 MiB. */
  readonly maxFrameSize?: number | undefined;
  /** Refuses `send()` outside a transaction. */
  readonly requireTransaction?: boolean | undefined;
}

/** The options of `ActiveMqAdapter.listen()`. */
export interface ActiveMqListenOptions extends ListenOptions {
  /** A JMS selector, such as `"region = 'EU'"`. The broker delivers only the messages that match it. */
  readonly selector?: string | undefined;
  /** How many messages the listener may hold, those that wait to come again included. Default: 10 × `concurrency`. */
  readonly prefetch?: number | undefined;
  /** Where a message goes that cannot be handled. Default: `'ActiveMQ.DLQ'`. */
  readonly deadLetterQueue?: string | undefined;
}

interface Address {
  readonly host: string;
  readonly port: number;
  readonly isSecure: boolean;
}

export interface Settings extends Address, Pick<ActiveMqAdapterOptions, 'username' | 'password' | 'tls'> {
  readonly poolSize: number;
  readonly acquireTimeout: number;
  readonly replyTimeout: number;
  readonly inactivityTimeout: number;
  readonly maxFrameSize: number;
  readonly requireTransaction: boolean;
}

export interface ListenSettings extends ListenOptions {
  readonly source: Destination;
  readonly selector: string | undefined;
  readonly concurrency: number;
  readonly prefetch: number;
  readonly deadLetterQueue: Destination;
}

const DEFAULT_PORT = 61_616;
const PREFETCH_PER_HANDLER = 10;

const anAddress: Check<Address> = (value, label) => {
  const url = typeof value === 'string' && URL.canParse(value) ? new URL(value) : undefined;
  const isBare = url && !(url.username || url.password || url.search || url.hash) && url.pathname.length <= 1;
  if (!isBare || !url.hostname || !['tcp:', 'ssl:'].includes(url.protocol)) {
    throw invalid(label, value, "'tcp://host:port' or 'ssl://host:port', with no login or parameters in it");
  }
  const host = url.hostname.replace(/^\[|\]$/g, '');
  return { host, port: Number(url.port || DEFAULT_PORT), isSecure: url.protocol === 'ssl:' };
};

/** Unlike the other checks, it never shows the value. */
const aCredential: Check<string> = (value, label) => {
  if (isShortString(value)) return value;
  throw new TypeError(`Invalid ${label}: expected a string of at most 65535 bytes.`);
};

/** A key that cannot be read would fail every connection, and a listener would try again for ever. */
const someTlsOptions: Check<ConnectionOptions> = (value, label) => {
  const expected = `Invalid ${label}: expected the options of tls.connect()`;
  if (typeof value !== 'object' || value === null) throw new TypeError(`${expected}.`);
  const problem = problemWith(value);
  if (problem === undefined) return { ...value };
  throw new TypeError(`${expected}, with the contents of any key or certificate. Node.js gave ${problem}.`);
};

/** Gives only the code of Node.js's error, whose message can show a passphrase. */
function problemWith(options: ConnectionOptions): string | undefined {
  try {
    createSecureContext(options);
    return undefined;
  } catch (error) {
    return (error as { code?: string }).code ?? 'an error';
  }
}

const CHECKS: Checks<Omit<ActiveMqAdapterOptions, 'url'> & { url: Address }> = {
  ...ADAPTER_CHECKS,
  url: anAddress,
  username: aCredential,
  password: aCredential,
  tls: someTlsOptions,
  poolSize: aMessageCount,
  replyTimeout: aTimeout,
  inactivityTimeout: aTimeout,
  maxFrameSize: satisfying(
    'a whole number of bytes from 4 KiB to 256 MiB',
    (value) => Number.isInteger(value) && (value as number) >= 2 ** 12 && (value as number) <= 2 ** 28,
  ),
};

export function settingsOf(options: unknown): Settings {
  const label = 'ActiveMqAdapter options';
  const { url, ...given } = checkOptions(options, CHECKS, label);
  const address = url ?? anAddress(url, `"url" in ${label}`);
  if (given.tls && !address.isSecure) {
    throw new TypeError(`The ${label} have "tls" and a tcp:// URL, which is not encrypted. Use ssl://.`);
  }
  return {
    ...given,
    ...address,
    poolSize: given.poolSize ?? 10,
    acquireTimeout: acquireTimeoutOf(given),
    replyTimeout: given.replyTimeout ?? 30_000,
    inactivityTimeout: given.inactivityTimeout ?? 30_000,
    maxFrameSize: given.maxFrameSize ?? 16 * 2 ** 20,
    requireTransaction: given.requireTransaction ?? false,
  };
}

export function listenSettingsOf(destination: unknown, options: unknown): ListenSettings {
  const source = aSource(destination, 'destination of listen()');
  const own = { selector: aShortString, prefetch: aMessageCount, deadLetterQueue: aDestination };
  const given = checkOptions<ListenOptions & Pick<ListenSettings, keyof typeof own>>(
    options,
    { ...LISTEN_CHECKS, ...own },
    'listen options',
  );
  const concurrency = given.concurrency ?? LISTEN_DEFAULTS.concurrency;
  const prefetch = given.prefetch ?? concurrency * PREFETCH_PER_HANDLER;
  if (prefetch < concurrency) {
    throw invalid(
      '"prefetch" in listen options',
      prefetch,
      `at least "concurrency", which is ${concurrency}`,
    );
  }
  const deadLetterQueue = given.deadLetterQueue ?? { kind: 'Queue', name: 'ActiveMQ.DLQ' };
  if (
    deadLetterQueue.kind !== 'Queue' ||
    (source.kind === 'Queue' && covers(source.name, deadLetterQueue.name))
  ) {
    const label = '"deadLetterQueue" in listen options';
    throw invalid(label, deadLetterQueue.name, 'a queue that this listener does not read');
  }
  return { ...given, source, selector: given.selector, concurrency, prefetch, deadLetterQueue };
}

/** In a pattern, `*` stands for one part of a name and `>` for all the rest. */
function covers(pattern: string, name: string): boolean {
  const parts = name.split('.');
  for (const part of pattern.split('.')) {
    if (part === '>') return true;
    const next = parts.shift();
    if (next === undefined || (part !== '*' && part !== next)) return false;
  }
  return parts.length === 0;
}
