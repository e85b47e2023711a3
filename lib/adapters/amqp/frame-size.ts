/**
 * A message's properties and headers travel in one frame, which unlike its content cannot be split. amqplib sends a
 * frame that is larger than the negotiated `frame_max`, and the broker answers by closing the whole connection.
 */
import type { Channel, Options } from 'amqplib';
import { undeliverable } from '../relaying/relayed-message';
import { PublishRefusedError } from './amqp-errors';
import { frameMaxOf } from './driver';

/** The protocol allows no `frame_max` below this. */
export const SMALLEST_FRAME_MAX = 4_096;

/** The frame's envelope (8), the fixed fields of a content header (14), and the delivery mode (1). */
const FIXED_BYTES = 23;

const SHORT_STRINGS = [
  'contentType',
  'contentEncoding',
  'correlationId',
  'replyTo',
  'expiration',
  'messageId',
  'type',
  'userId',
  'appId',
] as const;

/** The size of the frame for options that have been checked. */
export function frameSizeOf(options: Options.Publish): number {
  const { CC, BCC, priority, timestamp } = options;
  const headers = { ...(options.headers as object | undefined), ...(CC && { CC }), ...(BCC && { BCC }) };
  let bytes = FIXED_BYTES + tableSize(headers);
  if (priority !== undefined) bytes += 1;
  if (timestamp !== undefined) bytes += 8;
  for (const name of SHORT_STRINGS) {
    const value = options[name];
    if (value !== undefined) bytes += 1 + Buffer.byteLength(String(value));
  }
  return bytes;
}

/** Throws if a frame of `size` bytes is too large for the channel's connection. */
export function checkFrameSize(size: number, channel: Channel): void {
  const frameMax = frameMaxOf(channel);
  if (size <= frameMax) return;
  const refusal = new PublishRefusedError(
    `A message's headers and properties take ${size} bytes, and the connection's frame_max is ${frameMax}. ` +
      'Nothing was sent. Move the data into the content, or raise frame_max on the broker and frameMax in the URL.',
  );
  throw undeliverable(refusal);
}

function tableSize(table: object): number {
  let bytes = 4;
  for (const [name, value] of Object.entries(table)) bytes += 1 + Buffer.byteLength(name) + fieldSize(value);
  return bytes;
}

/** The size of a value, with the byte that tells its type. */
function fieldSize(value: unknown): number {
  if (typeof value === 'string' || value instanceof Uint8Array) return 5 + Buffer.byteLength(value);
  if (typeof value === 'number') return 1 + numberSize(value);
  if (Array.isArray(value)) return value.reduce((bytes: number, item) => bytes + fieldSize(item), 5);
  if (typeof value !== 'object') return 2;
  // amqplib's way to name a type, `{ '!': type, value }`, is counted as a table, which is never less than it takes.
  return value === null ? 1 : 1 + tableSize(value);
}

/** amqplib picks the smallest signed type that holds it. */
function numberSize(value: number): number {
  const holds = (bytes: number): boolean => value >= -(2 ** (8 * bytes - 1)) && value < 2 ** (8 * bytes - 1);
  return (Number.isInteger(value) ? [1, 2, 4].find(holds) : undefined) ?? 8;
}
