/** amqplib encodes a table in a buffer of 64 KiB. */
const MAX_BYTES = 65_000;
const MAX_DEPTH = 32;
/** The most that a value's tag and its length, or a number, take. */
const VALUE_BYTES = 9;

export const MAX_NAME_BYTES = 255;

/** A deep copy of a message's headers. Throws a `TypeError`, which shows no value, if AMQP cannot carry them. */
export function copyHeaders(headers: unknown, label: string): Record<string, unknown> {
  const refusal = (why: string): TypeError => new TypeError(`Invalid ${label}: ${why}.`);
  let bytes = 0;

  const count = (more: number): void => {
    bytes += more;
    if (bytes > MAX_BYTES) throw refusal(`they take more than ${MAX_BYTES} bytes`);
  };

  const copyTable = (table: object, depth: number): Record<string, unknown> =>
    Object.fromEntries(
      Object.entries(table).flatMap(([name, value]) => {
        if (value === undefined) return [];
        if (Buffer.byteLength(name) > MAX_NAME_BYTES)
          throw refusal(`a name is longer than ${MAX_NAME_BYTES} bytes`);
        count(1 + Buffer.byteLength(name));
        return [[name, copy(value, name, depth)]];
      }),
    );

  const copy = (value: unknown, name: string, depth: number): unknown => {
    if (depth > MAX_DEPTH) throw refusal(`they are circular, or more than ${MAX_DEPTH} levels deep`);
    count(
      VALUE_BYTES + (typeof value === 'string' || value instanceof Uint8Array ? Buffer.byteLength(value) : 0),
    );
    if (value === null || typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value))
      return value;
    if (value instanceof Uint8Array) return Buffer.from(value);
    if (Array.isArray(value)) return Array.from(value, (item) => copy(item, name, depth + 1));
    if (isTable(value)) return copyTable(value, depth + 1);
    throw refusal(
      `${JSON.stringify(name)} is not a string, finite number, boolean, null, Buffer, array or plain object`,
    );
  };

  if (!isTable(headers)) throw refusal('expected a plain object');
  const copied = copyTable(headers, 0);
  // The broker routes by these two, and closes the channel if it cannot.
  for (const name of ['CC', 'BCC']) {
    if (name in copied && !Array.isArray(copied[name]))
      throw refusal(`"${name}" must be an array of routing keys`);
  }
  return copied;
}

function isTable(value: unknown): value is object {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  // By shape, since a test runner may give its modules an Object of their own.
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}
