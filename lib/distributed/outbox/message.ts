import { checkOptions, type Checks } from '../../core/options/checks';
import type { Row } from '../../adapters/sql/ask';
import type { Dialect } from './dialect';
import { toJson } from './json';
import { FORMAT } from './tables';
import { aName } from './names';

/** What `add()` takes. */
export interface NewMessage<Payload = unknown> {
  readonly topic: string;
  /** Messages with the same key are delivered in order, whatever their topics. */
  readonly key?: string | undefined;
  /** Anything that JSON can carry. With the headers, it may take 1 MiB. */
  readonly payload: Payload;
  readonly headers?: Readonly<Record<string, string>> | undefined;
}

/** What a relay's handler gets. */
export interface OutboxMessage<Payload = unknown> {
  /** The UUID that `add()` emitted. It is the same in every delivery. */
  readonly id: string;
  readonly topic: string;
  readonly key: string | undefined;
  readonly payload: Payload;
  readonly headers: Readonly<Record<string, string>>;
  /** When it was added, by the database's clock. */
  readonly createdAt: Date;
  /** How many attempts to deliver it have failed. */
  readonly attempts: number;
}

/** A message that has used up its attempts. */
export interface ParkedMessage<Payload = unknown> extends OutboxMessage<Payload> {
  /** The last failure's name, with its code or else its message. */
  readonly lastError: string;
}

/** A message as it is stored in its row. */
export interface EncodedMessage {
  readonly topic: string;
  readonly key: string | undefined;
  readonly headers: string;
  readonly payload: string;
  readonly size: number;
}

/** Even in hex, a message of this size fits the smallest packet limit that MySQL has by default. */
const MAX_SIZE = 2 ** 20;

const CHECKS: Checks<NewMessage> = {
  topic: aName,
  key: aName,
  payload: (value) => value,
  headers: checkHeaders,
};

/** Throws if the message could not be delivered exactly as it was given. */
export function encode(message: unknown): EncodedMessage {
  const checked = checkOptions(message, CHECKS, 'the message of add()');
  const topic = aName(checked.topic, '"topic" in the message of add()');
  const headers = JSON.stringify(checked.headers ?? {});
  const payload = toJson(checked.payload);
  const size = Buffer.byteLength(headers) + Buffer.byteLength(payload);
  if (size <= MAX_SIZE) return { topic, key: checked.key, headers, payload, size };
  throw new RangeError(
    `The payload and headers take ${size} bytes as JSON, and the limit is ${MAX_SIZE}. Store the data ` +
      'elsewhere, and send a reference to it.',
  );
}

/** The columns that `decode` takes. */
export function messageColumns(dialect: Dialect): string {
  const texts = ['id', 'topic', 'message_key', 'headers', 'payload'].map((column) =>
    dialect.fullText(column),
  );
  return `attempts, ${texts.join()}, created_at, format`;
}

/** `parse` reads the two columns of JSON. */
export function decode(row: Row, parse: (json: string) => unknown = parseOrRefuse): OutboxMessage {
  const [attempts, id = '', topic = '', key, headers = '', payload = '', createdAt] = row;
  return {
    id,
    topic,
    key,
    payload: parse(payload),
    headers: parse(headers) as OutboxMessage['headers'],
    createdAt: new Date(Number(createdAt)),
    attempts: Number(attempts),
  };
}

/** Like `decode`, but throws for a row of another format, whose columns a later release may use differently. */
export function decodeForDelivery(row: Row): OutboxMessage {
  const format = Number(row.at(-1));
  if (format === FORMAT) return decode(row);
  throw new Error(
    `The message is stored in format ${format}, and this release knows ${FORMAT}. Upgrade the relay.`,
  );
}

function parseOrRefuse(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    // The parser's own message would quote the user's data.
    throw new SyntaxError("The message's row has been changed, and its payload or headers are not JSON.");
  }
}

function checkHeaders(value: unknown, label: string): Record<string, string> {
  if (Object.prototype.toString.call(value) !== '[object Object]')
    throw new TypeError(`Invalid ${label}: expected an object of strings.`);
  for (const [name, header] of Object.entries(value as object)) {
    aName(name, `name of one of the ${label}`);
    if (typeof header !== 'string')
      throw new TypeError(
        `Invalid ${label}: ${JSON.stringify(name)} is ${typeof header}, expected a string.`,
      );
  }
  return { ...(value as Record<string, string>) };
}
