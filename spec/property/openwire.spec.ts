import { deepStrictEqual } from 'node:assert';
import { deflateSync } from 'node:zlib';
import { expect } from 'chai';
import fc from 'fast-check';
import { decodeBody, encodeBody } from '../../lib/adapters/activemq/openwire/body';
import { decodeFrame, encodeFrame } from '../../lib/adapters/activemq/openwire/codec';
import { FrameReader } from '../../lib/adapters/activemq/openwire/frame-reader';
import { agree, greeting } from '../../lib/adapters/activemq/openwire/handshake';
import { decodeProperties, encodeProperties } from '../../lib/adapters/activemq/openwire/properties';
import { WireFormatError } from '../../lib/adapters/activemq/openwire/wire-format-error';
import { bytes, damaged, longText, properties, record, text } from './openwire-values';

const SEED = Number(process.env.PROPERTY_SEED ?? 1);
const RUNS = Number(process.env.PROPERTY_RUNS ?? 200);
const LIMIT = 2 ** 20;

const holds = <T>(values: fc.Arbitrary<T>, check: (value: T) => void, times = 1) =>
  fc.assert(
    fc.property(values, (value) => void check(value)),
    { seed: SEED, numRuns: times * RUNS },
  );

const payloadOf = (draft) => encodeFrame(draft).subarray(4);
const int = (value: number) => Buffer.from(value.toString(16).padStart(8, '0'), 'hex');

/** A body as Java's client compresses it, which for bytes includes the unused part of its buffer. */
function compress(body: string | Buffer) {
  const { kind, content } = encodeBody(body);
  if (typeof body === 'string') return { kind, content: deflateSync(content), compressed: true };
  const buffer = Buffer.concat([content], 2 * content.length);
  return { kind, content: Buffer.concat([int(body.length), deflateSync(buffer)]), compressed: true };
}

/** The records of a stream that arrives in pieces of the given sizes, over and over. */
function readInPieces(stream: Buffer, sizes: number[]) {
  const reader = new FrameReader(LIMIT);
  const records = [];
  for (let start = 0, turn = 0; start < stream.length; turn++)
    reader.push(stream.subarray(start, (start += sizes[turn % sizes.length])), (one) => records.push(one));
  return records;
}

const pieceSizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 5 }), fc.integer({ min: 1, max: 3_000 })), {
  minLength: 1,
});

describe('the OpenWire codec, with random values', function () {
  this.timeout(30_000 + RUNS * 100);

  it('reads each kind of record as it was written, after a size that is right', () =>
    holds(
      record,
      (draft) => {
        const frame = encodeFrame(draft as never);
        expect(frame.readInt32BE()).to.equal(frame.length - 4);
        deepStrictEqual(decodeFrame(frame.subarray(4)), draft);
      },
      3,
    ));

  it('finds the same records wherever the stream is split', () =>
    holds(fc.tuple(fc.array(record, { maxLength: 4 }), pieceSizes), ([drafts, sizes]) =>
      deepStrictEqual(readInPieces(Buffer.concat(drafts.map(encodeFrame as never)), sizes), drafts),
    ));

  it("writes text as Java's DataOutput defines it, one UTF-16 unit at a time", () =>
    holds(text, (body) => {
      const expected = body.split('').flatMap((character) => {
        const unit = character.charCodeAt(0);
        const tail = (shift: number) => 128 + (Math.floor(unit / shift) % 64);
        if (unit >= 2048) return [224 + Math.floor(unit / 4096), tail(64), tail(1)];
        return unit >= 1 && unit < 128 ? [unit] : [192 + Math.floor(unit / 64), tail(1)];
      });
      deepStrictEqual(encodeBody(body).content, Buffer.concat([int(expected.length), Buffer.from(expected)]));
    }));

  it('reads a body as it was written, compressed or not', () =>
    holds(fc.oneof(longText, bytes), (body) => {
      deepStrictEqual(decodeBody(encodeBody(body), LIMIT), body);
      deepStrictEqual(decodeBody(compress(body), LIMIT), body);
    }));

  it('reads properties as they were written, and keeps the later of two with one name', () =>
    holds(fc.tuple(properties, properties), ([first, added]) => {
      const expected = Object.fromEntries([...first, ...added].map(([name, { value }]) => [name, value]));
      deepStrictEqual(decodeProperties(encodeProperties(added, encodeProperties(first))), expected);
    }));
});

describe('the OpenWire decoder, with damaged data', function () {
  this.timeout(30_000 + RUNS * 100);

  /** No other error may come out, and the damage must be such that some data pass and some do not. */
  function fuzz<T>(inputs: fc.Arbitrary<T>, decode: (input: T) => unknown) {
    const outcomes = new Set<string>();
    const check = (input: T) => {
      try {
        decode(input);
        outcomes.add('read');
      } catch (error) {
        if (!(error instanceof WireFormatError)) throw error;
        outcomes.add('refused');
      }
    };
    holds(inputs, check, 5);
    expect([...outcomes]).to.have.members(['read', 'refused']);
  }

  it('refuses a frame with WireFormatError, or reads a record that survives being written again', () =>
    fuzz(fc.oneof(damaged(record.map(payloadOf)), bytes), (payload) => {
      const read = decodeFrame(payload);
      deepStrictEqual(decodeFrame(payloadOf(read)), read);
    }));

  it('throws nothing else for a stream', () => {
    const stream = fc
      .array(record, { maxLength: 2 })
      .map((all) => Buffer.concat(all.map(encodeFrame as never)));
    fuzz(fc.tuple(damaged(stream), pieceSizes), ([data, sizes]) => readInPieces(data, sizes));
  });

  it('throws nothing else for properties', () =>
    fuzz(damaged(properties.map((entries) => encodeProperties(entries))), decodeProperties));

  it('throws nothing else for a body', () => {
    const bodies = fc
      .tuple(fc.oneof(text, bytes), fc.constantFrom(encodeBody, compress))
      .map(([body, encode]) => encode(body))
      .chain((valid) => damaged(fc.constant(valid.content)).map((content) => ({ ...valid, content })));
    fuzz(bodies, (body) => decodeBody(body, LIMIT));
  });

  it('throws nothing else for a greeting, and agrees only to limits that can be kept', () =>
    fuzz(damaged(fc.constant(payloadOf(greeting(30_000)))), (payload) => {
      const { inactivityTimeout, brokerMaxFrameSize } = agree(decodeFrame(payload), 30_000);
      expect(inactivityTimeout).to.be.within(0, 30_000);
      expect(brokerMaxFrameSize).to.be.above(0);
    }));

  it('refuses every frame that is cut short', () =>
    holds(fc.tuple(record.map(payloadOf), fc.nat()), ([payload, place]) =>
      expect(() => decodeFrame(payload.subarray(0, place % payload.length))).to.throw(WireFormatError),
    ));

  it('refuses a frame over the limit as soon as it has its size', () =>
    holds(fc.integer({ min: LIMIT + 1 }), (size) =>
      expect(() => readInPieces(int(size), [1])).to.throw(WireFormatError, `${size} bytes`),
    ));

  it('refuses nesting that would overflow the stack', () => {
    const repeated = (hex: string) => Buffer.from(hex.repeat(100_000), 'hex');
    // A message's id whose producer is a message's id, and a map whose entry is a map.
    expect(() => decodeFrame(repeated('6e0001'))).to.throw(WireFormatError, 'nested');
    expect(() => decodeProperties(repeated('0000000100000b'))).to.throw(WireFormatError, 'nested');
  });

  it('refuses a small body that expands beyond the limit, whatever size it claims', () => {
    const huge = compress(Buffer.alloc(2 * LIMIT));
    const modest = { ...huge, content: Buffer.concat([int(1), huge.content.subarray(4)]) };
    for (const body of [huge, modest, compress('x'.repeat(2 * LIMIT))])
      expect(() => decodeBody(body, LIMIT)).to.throw(WireFormatError, 'maxFrameSize');
  });
});
