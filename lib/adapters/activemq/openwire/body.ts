import { inflateSync } from 'node:zlib';
import { ByteReader } from './byte-reader';
import { ByteWriter } from './byte-writer';
import type { MessageKind } from './records';
import { WireFormatError } from './wire-format-error';

/** The fields of a message that make up its body. */
export interface EncodedBody {
  readonly kind: MessageKind;
  readonly content: Buffer | undefined;
  readonly compressed: boolean;
}

/** Makes a string the body of a text message, and a copy of bytes that of a bytes message. */
export function encodeBody(body: string | Uint8Array): EncodedBody {
  if (typeof body !== 'string')
    return { kind: 'BytesMessage', content: Buffer.from(body), compressed: false };
  const writer = new ByteWriter(body.length + 4);
  writer.longString(body);
  return { kind: 'TextMessage', content: writer.finish(), compressed: false };
}

/**
 * A text message's string, or a copy of a bytes message's bytes. A message without a body has no bytes. Any other
 * kind is left unread. Throws only `WireFormatError`.
 */
export function decodeBody({ kind, content, compressed }: EncodedBody, maxSize: number): string | Buffer {
  if (kind === 'Message') return Buffer.alloc(0);
  if (kind === 'TextMessage') {
    if (!content?.length) return '';
    return new ByteReader(compressed ? inflate(content, maxSize) : content).longString() ?? '';
  }
  if (kind !== 'BytesMessage') {
    throw new WireFormatError(`A JMS ${kind} is not decoded. Send a TextMessage or a BytesMessage.`);
  }
  if (!content?.length) return Buffer.alloc(0);
  if (!compressed) return Buffer.from(content);
  const reader = new ByteReader(content);
  const size = reader.int();
  if (size > maxSize) throw tooLarge(maxSize);
  // Java's client compresses its whole buffer, which it grows by doubling, and not only the part that the body fills.
  const bytes = inflate(reader.bytes(reader.remaining), maxSize, 2 * maxSize);
  if (size >= 0 && size <= bytes.length) return Buffer.from(bytes.subarray(0, size));
  throw new WireFormatError(`A compressed body claims ${size} bytes and has ${bytes.length}.`);
}

function inflate(bytes: Buffer, maxSize: number, maxOutputLength = maxSize): Buffer {
  try {
    return inflateSync(bytes, { maxOutputLength });
  } catch (cause) {
    if ((cause as { code?: unknown }).code === 'ERR_BUFFER_TOO_LARGE') throw tooLarge(maxSize);
    throw new WireFormatError('A compressed body is not valid zlib data.', { cause });
  }
}

function tooLarge(maxSize: number): WireFormatError {
  return new WireFormatError(`A compressed body expands beyond maxFrameSize, which is ${maxSize} bytes.`);
}
