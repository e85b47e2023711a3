import { decodeFrame } from './codec';
import type { Decoded } from './records';
import { WireFormatError } from './wire-format-error';

const SIZE_BYTES = 4;

/** Cuts a stream into frames. It holds only bytes that have arrived, whatever size a frame claims. */
export class FrameReader {
  readonly #maxFrameSize: number;
  #chunks: Buffer[] = [];
  #held = 0;
  /** How many bytes must be held before there is more to read. */
  #needed = SIZE_BYTES;

  constructor(maxFrameSize: number) {
    this.#maxFrameSize = maxFrameSize;
  }

  /** Hands over each record that `chunk` completes. After a `WireFormatError` the stream is beyond use. */
  push(chunk: Buffer, onRecord: (record: Decoded) => void): void {
    this.#chunks.push(chunk);
    this.#held += chunk.length;
    if (this.#held < this.#needed) return;
    const bytes = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks, this.#held);
    let start = 0;
    for (;;) {
      this.#needed = SIZE_BYTES;
      if (bytes.length - start >= SIZE_BYTES) this.#needed += this.#checkSize(bytes.readInt32BE(start));
      if (bytes.length - start < this.#needed) break;
      onRecord(decodeFrame(bytes.subarray(start + SIZE_BYTES, start + this.#needed)));
      start += this.#needed;
    }
    this.#held = bytes.length - start;
    this.#chunks = this.#held === 0 ? [] : [bytes.subarray(start)];
  }

  #checkSize(size: number): number {
    if (size < 1) throw new WireFormatError(`Malformed OpenWire data: a frame claims ${size} bytes.`);
    if (size <= this.#maxFrameSize) return size;
    throw new WireFormatError(
      `A frame of ${size} bytes is larger than maxFrameSize, which is ${this.#maxFrameSize} bytes.`,
    );
  }
}
