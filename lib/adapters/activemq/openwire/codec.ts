/** OpenWire's loose encoding, without the cache and without stack traces, as `handshake.ts` negotiates it. */
import { ByteReader } from './byte-reader';
import { ByteWriter } from './byte-writer';
import {
  type AnyRecord,
  type Decoded,
  type Draft,
  type FieldType,
  type FieldValues,
  type Kind,
  RECORDS,
} from './records';
import { WireFormatError } from './wire-format-error';

interface FieldCodec<T> {
  read(reader: ByteReader): T;
  write(writer: ByteWriter, value: T | undefined): void;
}

interface Layout {
  readonly kind: Kind;
  readonly code: number;
  readonly fields: readonly { readonly name: string; readonly codec: FieldCodec<unknown> }[];
  /** Copied for each record, since V8 turns an object that is given many keys one by one into a slow dictionary. */
  readonly blank: Readonly<Record<string, unknown>>;
}

export const MAGIC: Buffer = Buffer.from('ActiveMQ');

/** A value that is preceded by a flag which says whether it is there. */
function nullable<T>(
  read: (reader: ByteReader) => T,
  write: (writer: ByteWriter, value: T) => void,
): FieldCodec<T | undefined> {
  return {
    read: (reader) => (reader.boolean() ? read(reader) : undefined),
    write(writer, value) {
      writer.boolean(value !== undefined);
      if (value !== undefined) write(writer, value);
    },
  };
}

const string = nullable(
  (reader) => reader.string(),
  (writer, value) => writer.string(value),
);

const record = nullable<AnyRecord>((reader) => reader.nested(readRecord), writeRecord);

const FIELD_CODECS: { readonly [Type in FieldType]: FieldCodec<FieldValues[Type]> } = {
  boolean: { read: (reader) => reader.boolean(), write: (writer, value) => writer.boolean(value ?? false) },
  byte: { read: (reader) => reader.byte(), write: (writer, value) => writer.byte(value ?? 0) },
  int: { read: (reader) => reader.int(), write: (writer, value) => writer.int(value ?? 0) },
  long: { read: (reader) => reader.long(), write: (writer, value) => writer.long(value ?? 0n) },
  magic: {
    read: (reader) => reader.bytes(MAGIC.length),
    write: (writer, value) => writer.bytes(value ?? MAGIC),
  },
  string,
  record,
  bytes: nullable(
    (reader) => reader.bytes(reader.int()),
    (writer, value) => {
      writer.int(value.length);
      writer.bytes(value);
    },
  ),
  throwable: nullable(
    (reader) => ({ className: string.read(reader), message: string.read(reader) }),
    (writer, { className, message }) => {
      string.write(writer, className);
      string.write(writer, message);
    },
  ),
  records: nullable<readonly (AnyRecord | undefined)[]>(
    // Java writes the count's low 16 bits.
    (reader) => reader.repeat(reader.unsignedShort(), () => record.read(reader)),
    (writer, items) => {
      writer.short(items.length);
      for (const item of items) record.write(writer, item);
    },
  ),
};

const LAYOUTS = Object.entries(RECORDS).map(([kind, [code, types]]): Layout => {
  const fields = Object.entries<FieldType>(types).map(([name, type]) => ({
    name,
    codec: FIELD_CODECS[type],
  }));
  const entries = fields.map(({ name }): [string, unknown] => [name, undefined]);
  return { kind: kind as Kind, code, fields, blank: Object.fromEntries([['kind', kind], ...entries]) };
});
const LAYOUT_BY_CODE = new Map(LAYOUTS.map((layout) => [layout.code, layout]));
const LAYOUT_BY_KIND = Object.fromEntries(LAYOUTS.map((layout) => [layout.kind, layout])) as Record<
  Kind,
  Layout
>;

/** A record that is written by copying its bytes. */
class Encoded implements AnyRecord {
  readonly kind: Kind;
  readonly bytes: Buffer;

  constructor(draft: Draft) {
    const writer = new ByteWriter(96);
    writeRecord(writer, draft);
    this.kind = draft.kind;
    this.bytes = writer.finish();
  }
}

/** For an id that many frames hold, so that it is encoded once. The result is good only as a field's value. */
export function encodeOnce(draft: Draft): AnyRecord {
  return new Encoded(draft);
}

/** A whole frame: four bytes of size, then the record. */
export function encodeFrame(draft: Draft): Buffer {
  const writer = new ByteWriter('content' in draft ? 512 + (draft.content?.length ?? 0) : 256);
  writer.int(0);
  writeRecord(writer, draft);
  const frame = writer.finish();
  frame.writeInt32BE(frame.length - 4);
  return frame;
}

/** The frame of a command, whose first two fields are set here to spare the caller a copy of `draft`. */
export function encodeCommand(draft: Draft, commandId: number, responseRequired: boolean): Buffer {
  const frame = encodeFrame(draft);
  frame.writeInt8(responseRequired ? 1 : 0, frame.writeInt32BE(commandId, 5));
  return frame;
}

/** Reads what follows a frame's size. Its `bytes` fields are views of `payload`. Throws only `WireFormatError`. */
export function decodeFrame(payload: Buffer): Decoded {
  const reader = new ByteReader(payload);
  const decoded = readRecord(reader);
  if (reader.remaining > 0) {
    throw new WireFormatError(`Malformed OpenWire data: ${reader.remaining} bytes follow a ${decoded.kind}.`);
  }
  return decoded;
}

function readRecord(reader: ByteReader): Decoded {
  const code = reader.byte();
  const layout = LAYOUT_BY_CODE.get(code);
  if (!layout)
    throw new WireFormatError(`Malformed OpenWire data: ${code & 0xff} is no known type of record.`);
  const values = { ...layout.blank };
  for (const { name, codec } of layout.fields) values[name] = codec.read(reader);
  return values as Decoded;
}

function writeRecord(writer: ByteWriter, draft: AnyRecord): void {
  if (draft instanceof Encoded) {
    writer.bytes(draft.bytes);
    return;
  }
  const { code, fields } = LAYOUT_BY_KIND[draft.kind];
  const values = draft as unknown as Record<string, unknown>;
  writer.byte(code);
  for (const { name, codec } of fields) codec.write(writer, values[name]);
}
