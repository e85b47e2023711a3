import { modifiedUtf8Length, writeModifiedUtf8 } from './modified-utf8';

/** The most bytes of a string whose length takes two bytes, which is every string but a body or a property. */
export const MAX_STRING_BYTES = 65_535;

/** Writes what Java's `DataInput` reads, into a buffer that grows. A value out of range is a `RangeError`. */
export class ByteWriter {
  #bytes: Buffer;
  #length = 0;

  constructor(capacity = 512) {
    this.#bytes = Buffer.allocUnsafe(capacity);
  }

  boolean(value: boolean): void {
    this.#withRoom(1)[this.#length++] = value ? 1 : 0;
  }

  byte(value: number): void {
    this.#length = this.#withRoom(1).writeInt8(value, this.#length);
  }

  short(value: number): void {
    this.#length = this.#withRoom(2).writeInt16BE(value, this.#length);
  }

  int(value: number): void {
    this.#length = this.#withRoom(4).writeInt32BE(value, this.#length);
  }

  long(value: bigint): void {
    // Most are small, and arithmetic on a bigint allocates.
    if (value >= 0n && value <= 0x7fff_ffffn) {
      this.int(0);
      this.int(Number(value));
    } else {
      this.#length = this.#withRoom(8).writeBigInt64BE(value, this.#length);
    }
  }

  float(value: number): void {
    this.#length = this.#withRoom(4).writeFloatBE(value, this.#length);
  }

  double(value: number): void {
    this.#length = this.#withRoom(8).writeDoubleBE(value, this.#length);
  }

  bytes(value: Uint8Array): void {
    this.#withRoom(value.length).set(value, this.#length);
    this.#length += value.length;
  }

  /** A string with a length of two bytes. */
  string(value: string): void {
    const length = modifiedUtf8Length(value);
    this.#length = this.#withRoom(2).writeUInt16BE(length, this.#length);
    this.#text(value, length);
  }

  /** A string with a length of four bytes. */
  longString(value: string): void {
    const length = modifiedUtf8Length(value);
    this.int(length);
    this.#text(value, length);
  }

  /** A view of what has been written. */
  finish(): Buffer {
    return this.#bytes.subarray(0, this.#length);
  }

  #text(value: string, length: number): void {
    writeModifiedUtf8(value, this.#withRoom(length), this.#length);
    this.#length += length;
  }

  #withRoom(count: number): Buffer {
    const needed = this.#length + count;
    if (needed > this.#bytes.length) {
      // The slack is for the small fields that follow a large body.
      const larger = Buffer.allocUnsafe(Math.max(needed + 512, this.#bytes.length * 2));
      this.#bytes.copy(larger, 0, 0, this.#length);
      this.#bytes = larger;
    }
    return this.#bytes;
  }
}
