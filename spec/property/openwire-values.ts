/** Random values of each thing that OpenWire carries. */
import fc from 'fast-check';
import type { Primitive } from '../../lib/adapters/activemq/openwire/properties';
import { type FieldType, RECORDS } from '../../lib/adapters/activemq/openwire/records';

/** The units at which an encoding changes its length, and the halves of a surrogate pair, which may end up alone. */
const EDGES = [
  0, 1, 0x7f, 0x80, 0x7ff, 0x800, 0xd7ff, 0xd800, 0xdbff, 0xdc00, 0xdfff, 0xe000, 0xfeff, 0xfffd, 0xffff,
];

export const text = fc.oneof(
  fc.string(),
  fc.string({ unit: 'binary' }),
  fc.array(fc.constantFrom(...EDGES)).map((units) => String.fromCharCode(...units)),
);

/** Long enough to outgrow the writer's buffer, and now and then the short form of a property. */
export const longText = fc
  .tuple(text, fc.constantFrom(1, 1, 40, 1_000, 8_190, 8_191))
  .map(([part, times]) => part.repeat(times));

export const bytes = fc.uint8Array({ maxLength: 700 }).map((array) => Buffer.from(array));

const signed = (bits: number) => fc.integer({ min: -(2 ** (bits - 1)), max: 2 ** (bits - 1) - 1 });
const long = fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n });
const orAbsent = <T>(values: fc.Arbitrary<T>) => fc.option(values, { nil: undefined, freq: 3 });
const plain = (fields: Record<string, fc.Arbitrary<unknown>>) => fc.record(fields, { noNullPrototype: true });

function recordsOfDepth(depth: number) {
  const inner = depth === 0 ? fc.constant(undefined) : orAbsent(recordsOfDepth(depth - 1));
  const fields: Record<FieldType, fc.Arbitrary<unknown>> = {
    boolean: fc.boolean(),
    byte: signed(8),
    int: signed(32),
    long,
    magic: fc.constant(Buffer.from('ActiveMQ')),
    string: orAbsent(text),
    bytes: orAbsent(bytes),
    throwable: orAbsent(plain({ className: orAbsent(text), message: orAbsent(text) })),
    record: inner,
    records: orAbsent(fc.array(inner, { maxLength: 2 })),
  };
  const kinds = Object.entries(RECORDS).map(([kind, [, types]]) => {
    const own = Object.entries<FieldType>(types).map(([name, type]) => [name, fields[type]]);
    return plain({ kind: fc.constant(kind), ...Object.fromEntries(own) });
  });
  return fc.oneof(...kinds);
}

/** A record of any kind, with records in its fields two levels deep. */
export const record = recordsOfDepth(2);

const PRIMITIVES = {
  null: fc.constant(null),
  boolean: fc.boolean(),
  byte: signed(8),
  short: signed(16),
  int: signed(32),
  long,
  float: fc.float(),
  double: fc.double(),
  string: longText,
  bytes,
};

const primitive = fc.oneof(
  ...Object.entries(PRIMITIVES).map(([type, value]) => plain({ type: fc.constant(type), value })),
) as fc.Arbitrary<Primitive>;

export const properties = fc.array(
  fc.tuple(fc.oneof(text, fc.constantFrom('__proto__', 'constructor', 'a')), primitive),
);

/** What a length or a count must not be believed to be. */
const LIES = ['7fffffff', 'ffffffff', '80000000', '00ffffff', 'ffff', '00000000'];

/** Valid data with a few parts overwritten, added, taken out or cut off. */
export const damaged = (valid: fc.Arbitrary<Buffer>) => {
  const patch = fc.oneof(
    fc.uint8Array({ maxLength: 2 }),
    fc.constantFrom(...LIES).map((hex) => Buffer.from(hex, 'hex')),
  );
  const edit = fc.tuple(fc.noBias(fc.nat()), patch, fc.constantFrom('over', 'over', 'over', 'in', 'rest'));
  return fc.tuple(valid, fc.array(edit, { minLength: 1, maxLength: 3 })).map(([whole, edits]) =>
    edits.reduce((data, [place, added, how]) => {
      const at = place % (data.length + 1);
      const removed = { over: added.length || 1, in: 0, rest: Infinity }[how];
      return Buffer.concat([data.subarray(0, at), added, data.subarray(at + removed)]);
    }, whole),
  );
};
