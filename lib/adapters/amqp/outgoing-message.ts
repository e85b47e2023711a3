import type { Options } from 'amqplib';
import { aBoolean, type Check, checkOptions, type Checks } from '../../core/options/checks';
import { frameSizeOf } from './frame-size';
import { copyHeaders, MAX_NAME_BYTES } from './headers';

const DIRECT_REPLY_PREFIX = 'amq.rabbitmq.reply-to.';

/** A message that has been checked, and shares nothing with its caller. */
export interface OutgoingMessage {
  readonly exchange: string;
  readonly routingKey: string;
  readonly content: Buffer;
  readonly options: Options.Publish;
  /** The bytes of the frame that holds its properties and headers. */
  readonly frameSize: number;
  /** The message goes straight to a queue, and is refused if there is none. */
  readonly needsQueue: boolean;
  /** The message goes to a requester's channel, by RabbitMQ's direct reply-to. */
  readonly isDirectReply: boolean;
}

/** Makes a check whose error does not show the value, which is part of a user's message. */
function redactedCheck<T>(expected: string, test: (value: unknown) => boolean): Check<T> {
  return (value, label) => {
    if (!test(value)) throw new TypeError(`Invalid ${label}: expected ${expected}.`);
    return value as T;
  };
}

const isUpTo = (value: unknown, most: number): boolean =>
  typeof value === 'number' && Number.isInteger(value) && value >= 0 && value <= most;

export const aShortString: Check<string> = redactedCheck(
  `a string of at most ${MAX_NAME_BYTES} bytes`,
  (value) => typeof value === 'string' && Buffer.byteLength(value) <= MAX_NAME_BYTES,
);

const someKeys: Check<string[]> = (value, label) => [value].flat().map((key) => aShortString(key, label));

const aBody: Check<Uint8Array | string> = redactedCheck(
  'a Buffer, a Uint8Array or a string',
  (value) => typeof value === 'string' || value instanceof Uint8Array,
);

/** The options are redacted too: if the caller mixed up the arguments, they may be the content. */
const someOptions: Check<unknown> = redactedCheck(
  'an object',
  (value) => value === undefined || typeof value === 'object',
);

const CHECKS: Checks<Options.Publish & { clusterId?: string }> = {
  mandatory: aBoolean,
  persistent: aBoolean,
  deliveryMode: redactedCheck(
    '1, 2 or a boolean',
    (value) => value === 1 || value === 2 || typeof value === 'boolean',
  ),
  headers: copyHeaders,
  CC: someKeys,
  BCC: someKeys,
  expiration: redactedCheck('whole milliseconds, from 0 to 4294967295', (value) =>
    isUpTo(typeof value === 'string' && /^\d{1,10}$/.test(value) ? Number(value) : value, 2 ** 32 - 1),
  ),
  priority: redactedCheck('a whole number from 0 to 255', (value) => isUpTo(value, 255)),
  timestamp: redactedCheck('a whole number from 0', (value) => isUpTo(value, Number.MAX_SAFE_INTEGER)),
  contentType: aShortString,
  contentEncoding: aShortString,
  correlationId: aShortString,
  replyTo: aShortString,
  messageId: aShortString,
  type: aShortString,
  userId: aShortString,
  appId: aShortString,
  // amqplib does not send it, but it is among a delivery's properties, which callers pass on.
  clusterId: aShortString,
};

/** Checks and copies a message. It is persistent by default, and mandatory if it goes straight to a queue. */
export function outgoingMessage(
  exchange: unknown,
  routingKey: unknown,
  content: unknown,
  options: unknown,
): OutgoingMessage {
  const given = checkOptions(someOptions(options, 'publish options'), CHECKS, 'publish options');
  const key = aShortString(routingKey, 'routing key or queue');
  const mandatory = given.mandatory ?? exchange === '';
  const isDirectReply = exchange === '' && key.startsWith(DIRECT_REPLY_PREFIX);
  return {
    exchange: aShortString(exchange, 'exchange'),
    routingKey: key,
    content: Buffer.from(aBody(content, 'content of a message')),
    options: {
      ...(given.deliveryMode === undefined && { persistent: true }),
      ...given,
      // Up to RabbitMQ 4.1, a mandatory reply is returned even though it was delivered.
      mandatory: mandatory && !isDirectReply,
    },
    frameSize: frameSizeOf(given),
    needsQueue: mandatory && exchange === '',
    isDirectReply,
  };
}
