import { readModifiedUtf8 } from './modified-utf8';
import { WireFormatError } from './wire-format-error';

/** Real data nests four levels deep. The limit keeps malformed data from overflowing the stack. */
const MAX_DEPTH = 32;

/** Reads what Java's `DataOutput` wrote. No length in the data is believed before the bytes are there. */
export class ByteReader {
  readonly #bytes: Buffer;
  #offset = 0;
  #depth = 0;

  constructor(bytes: Buffer) {
    this.#bytes = bytes;
  }

  get remaining(): number {
    return this.#bytes.length - this.#offset;
  }

  boolean(): boolean {
    return this.byte() !== 0;
  }

  byte(): number {
    return this.#bytes.readInt8(this.#take(1));
  }

  short(): number {
    return this.#bytes.readInt16BE(this.#take(2));
  }

  unsignedShort(): number {
    return this.#bytes.readUInt16BE(this.#take(2));
  }

  int(): number {
    return this.#bytes.readInt32BE(this.#take(4));
  }

  long(): bigint {
    return this.#bytes.readBigInt64BE(this.#take(8));
  }

  float(): number {
    return this.#bytes.readFloatBE(this.#take(4));
  }

  double(): number {
    return this.#bytes.readDoubleBE(this.#take(8));
  }

  /** A view of the next bytes, not a copy. */
  bytes(length: number): Buffer {
    const start = this.#take(length);
    return this.#bytes.subarray(start, start + length);
  }

  /** A string with a length of two bytes. */
  string(): string {
    return readModifiedUtf8(this.bytes(this.unsignedShort()));
  }

  /** A string with a length of four bytes, of which -1 stands for Java's null. */
  longString(): string | undefined {
    const length = this.int();
    return length === -1 ? undefined : readModifiedUtf8(this.bytes(length));
  }

  /** Reads `count` items of at least one byte each. */
  repeat<T>(count: number, read: (reader: ByteReader) => T): T[] {
    this.#checkLength(count);
    const items: T[] = [];
    while (items.length < count) items.push(read(this));
    return items;
  }

  /** Reads a value that may contain others of its kind. */
  nested<T>(read: (reader: ByteReader) => T): T {
    if (++this.#depth > MAX_DEPTH) {
      throw new WireFormatError(`Malformed OpenWire data: it is nested more than ${MAX_DEPTH} levels deep.`);
    }
    const value = read(this);
    this.#depth--;
    return value;
  }

  #take(length: number): number {
    this.#checkLength(length);
    this.#offset += length;
    return this.#offset - length;
  }

  #checkLength(length: number): void {
    if (length >= 0 && length <= this.remaining) return;
    throw new WireFormatError(
      `Malformed OpenWire data: a field needs ${length} bytes where ${this.remaining} are left.`,
    );
  }
}
