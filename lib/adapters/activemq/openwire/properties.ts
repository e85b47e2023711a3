/** ActiveMQ's map of primitives, which holds a message's properties and the options of the handshake. */
import { ByteReader } from './byte-reader';
import { ByteWriter } from './byte-writer';
import { WireFormatError } from './wire-format-error';

/** A received property. A Java `long` is a bigint, and every other number is a number. */
export type PropertyValue =
  | boolean
  | number
  | bigint
  | string
  | null
  | Uint8Array
  | readonly PropertyValue[]
  | { readonly [name: string]: PropertyValue };

/** A value with the Java type that it has on the wire. */
export type Primitive =
  | { readonly type: 'null'; readonly value: null }
  | { readonly type: 'boolean'; readonly value: boolean }
  | { readonly type: 'byte' | 'short' | 'int' | 'float' | 'double'; readonly value: number }
  | { readonly type: 'long'; readonly value: bigint }
  | { readonly type: 'string'; readonly value: string }
  | { readonly type: 'bytes'; readonly value: Uint8Array };

// prettier-ignore
const CODE = {
  null: 0, boolean: 1, byte: 2, char: 3, short: 4, int: 5, long: 6, double: 7, float: 8, string: 9, bytes: 10,
  map: 11, list: 12, longString: 13,
} as const;

/** Java's client changes to the long form at this many characters. */
const LONG_STRING_FROM = 8191;

const LONE_SURROGATE = /\p{Surrogate}/u;

/**
 * Encodes `entries`, after those of the encoded map `base` if there is one. Of two entries with one name, a reader
 * keeps the later.
 */
export function encodeProperties(entries: readonly (readonly [string, Primitive])[], base?: Buffer): Buffer {
  const writer = new ByteWriter(256);
  const baseCount = base ? new ByteReader(base).int() : 0;
  writer.int(Math.max(baseCount, 0) + entries.length);
  if (base) writer.bytes(base.subarray(4));
  for (const [name, primitive] of entries) {
    writer.string(name);
    writePrimitive(writer, primitive);
  }
  return writer.finish();
}

/** Throws only `WireFormatError`. */
export function decodeProperties(bytes: Buffer | undefined): Record<string, PropertyValue> {
  if (!bytes) return {};
  const reader = new ByteReader(bytes);
  const properties = readMap(reader);
  if (reader.remaining > 0) {
    throw new WireFormatError(`Malformed OpenWire data: ${reader.remaining} bytes follow the properties.`);
  }
  return properties;
}

function writePrimitive(writer: ByteWriter, { type, value }: Primitive): void {
  if (type === 'string') {
    writeString(writer, value);
    return;
  }
  writer.byte(CODE[type]);
  if (type === 'null') return;
  if (type === 'boolean') writer.boolean(value);
  else if (type === 'long') writer.long(value);
  else if (type === 'bytes') {
    writer.int(value.length);
    writer.bytes(value);
  } else writer[type](value);
}

/**
 * Java writes a property's value as modified UTF-8, but its client and the broker's selectors read it as standard
 * UTF-8. An emoji reaches them only in the standard form, which has no place for a lone surrogate.
 */
function writeString(writer: ByteWriter, value: string): void {
  const isLong = value.length >= LONG_STRING_FROM;
  writer.byte(isLong ? CODE.longString : CODE.string);
  if (LONE_SURROGATE.test(value)) {
    writer[isLong ? 'longString' : 'string'](value);
    return;
  }
  const bytes = Buffer.from(value);
  writer[isLong ? 'int' : 'short'](bytes.length);
  writer.bytes(bytes);
}

function readMap(reader: ByteReader): Record<string, PropertyValue> {
  const count = reader.int();
  // -1 is Java's null. `fromEntries` makes even `__proto__` an ordinary key.
  return count === -1
    ? {}
    : Object.fromEntries(reader.repeat(count, () => [reader.string(), readValue(reader)] as const));
}

function readValue(reader: ByteReader): PropertyValue {
  const code = reader.byte();
  switch (code) {
    case CODE.null:
      return null;
    case CODE.boolean:
      return reader.boolean();
    case CODE.byte:
      return reader.byte();
    case CODE.char:
      return String.fromCharCode(reader.unsignedShort());
    case CODE.short:
      return reader.short();
    case CODE.int:
      return reader.int();
    case CODE.long:
      return reader.long();
    case CODE.double:
      return reader.double();
    case CODE.float:
      return reader.float();
    case CODE.string:
      return reader.string();
    case CODE.longString:
      return reader.longString() ?? null;
    case CODE.bytes:
      return Buffer.from(reader.bytes(reader.int()));
    case CODE.map:
      return reader.nested(readMap);
    case CODE.list:
      return reader.nested(() => reader.repeat(reader.int(), readValue));
    default:
      throw new WireFormatError(`Malformed OpenWire data: ${code & 0xff} is no known type of property.`);
  }
}
