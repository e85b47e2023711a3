import {
  aBoolean,
  type Check,
  checkOptions,
  type Checks,
  invalid,
  satisfying,
} from '../../core/options/checks';
import { aDestination, type Destination } from './destination';
import { encodeBody } from './openwire/body';
import { encodeProperties, type Primitive } from './openwire/properties';
import type { Draft, MessageKind } from './openwire/records';
import { aShortString } from './short-string';

/** A number with the Java type that it is to have, as in `{ type: 'short', value: 7 }`. */
export type TypedNumber =
  | { readonly type: 'byte' | 'short' | 'int' | 'float' | 'double'; readonly value: number }
  | { readonly type: 'long'; readonly value: number | bigint };

/** The options of `send()`. */
export interface SendOptions {
  /**
   * Booleans, strings, bytes, null, and numbers. A bigint is a Java `long`. A number is an `int` if it fits, a `long`
   * if it is a larger safe integer, and otherwise a `double`, unless it is a `TypedNumber`. `undefined` is left out.
   */
  readonly properties?: Readonly<Record<string, unknown>> | undefined;
  readonly correlationId?: string | undefined;
  /** A destination, written as for `send()`. */
  readonly replyTo?: string | undefined;
  /** From 0 to 9. Default: 4. */
  readonly priority?: number | undefined;
  /** Milliseconds until the message expires, from when it goes to the broker. Default: it never does. */
  readonly timeToLive?: number | undefined;
  /** Whether the message outlives a restart of the broker. Default: true. */
  readonly persistent?: boolean | undefined;
  /** `JMSType`. */
  readonly type?: string | undefined;
  /** `JMSXGroupID`. The broker gives all messages of a group to one consumer. */
  readonly groupId?: string | undefined;
}

/** A message that lacks only what its connection and its transaction give it. */
export interface OutgoingMessage {
  readonly record: Draft<MessageKind> & { readonly destination: Destination };
  readonly timeToLive: number | undefined;
}

const DEFAULT_PRIORITY = 4;

const BITS = { byte: 8, short: 16, int: 32, long: 64 } as const;

function fits(value: number | bigint, type: keyof typeof BITS): boolean {
  if (typeof value === 'number' && !Number.isSafeInteger(value)) return false;
  return BigInt.asIntN(BITS[type], BigInt(value)) === BigInt(value);
}

function typedNumber(type: unknown, value: unknown): Primitive | undefined {
  if (type === 'long' && (typeof value === 'bigint' || typeof value === 'number'))
    return fits(value, type) ? { type, value: BigInt(value) } : undefined;
  if (typeof value !== 'number') return undefined;
  if (type === 'byte' || type === 'short' || type === 'int')
    return fits(value, type) ? { type, value } : undefined;
  const overflows = type === 'float' && Number.isFinite(value) && !Number.isFinite(Math.fround(value));
  return (type === 'float' || type === 'double') && !overflows ? { type, value } : undefined;
}

function primitiveOf(value: unknown): Primitive | undefined {
  if (value === null) return { type: 'null', value };
  if (value instanceof Uint8Array) return { type: 'bytes', value };
  if (typeof value === 'boolean') return { type: 'boolean', value };
  if (typeof value === 'string') return { type: 'string', value };
  if (typeof value === 'bigint') return typedNumber('long', value);
  if (typeof value === 'number') {
    if (Object.is(value, -0)) return { type: 'double', value };
    return typedNumber('int', value) ?? typedNumber('long', value) ?? { type: 'double', value };
  }
  const typed = value as Partial<TypedNumber>;
  return typedNumber(typed.type, typed.value);
}

const someProperties: Check<Buffer> = (value, label) => {
  if (Object.prototype.toString.call(value) !== '[object Object]')
    throw invalid(label, value, 'a plain object');
  const entries = Object.entries(value as object).filter(([, given]) => given !== undefined);
  return encodeProperties(
    entries.map(([name, given]) => {
      if (aShortString(name, `name in ${label}`) === '') throw invalid(`name in ${label}`, name, 'a name');
      const primitive = primitiveOf(given);
      if (primitive) return [name, primitive];
      throw new TypeError(
        `Invalid property ${JSON.stringify(name)} of a message: expected a boolean, a string, bytes, null, a ` +
          'number, a bigint of 64 bits, or { type, value } with a number that fits the type.',
      );
    }),
  );
};

type Checked = Omit<SendOptions, 'properties' | 'replyTo'> & { properties: Buffer; replyTo: Destination };

const SEND_CHECKS: Checks<Checked> = {
  properties: someProperties,
  correlationId: aShortString,
  replyTo: aDestination,
  priority: satisfying(
    'a whole number from 0 to 9',
    (value) => Number.isInteger(value) && (value as number) >= 0 && (value as number) <= 9,
  ),
  timeToLive: satisfying(
    'whole milliseconds, above 0',
    (value) => Number.isSafeInteger(value) && (value as number) > 0,
  ),
  persistent: aBoolean,
  type: aShortString,
  groupId: aShortString,
};

/** Checks the arguments of `send()`, and copies them. */
export function outgoingMessage(to: unknown, body: unknown, options: unknown): OutgoingMessage {
  const destination = aDestination(to, 'destination of send()');
  if (typeof body !== 'string' && !(body instanceof Uint8Array)) {
    throw invalid('body of send()', body, 'a string or bytes');
  }
  const { timeToLive, ...headers } = checkOptions(options, SEND_CHECKS, 'send options');
  const { kind, content } = encodeBody(body);
  return {
    record: { kind, content, destination, persistent: true, priority: DEFAULT_PRIORITY, ...headers },
    timeToLive,
  };
}
