import { invalid } from '../../core/options/checks';
import { MAX_NAME_BYTES } from './tables';

/** A NUL, which PostgreSQL cannot store, or half of a surrogate pair, which UTF-8 cannot. */
const UNSTORABLE = /[\0\p{Surrogate}]/u;

/** Checks a topic, a key or an id. It is users' data, so no error shows it. */
export function aName(value: unknown, label: string): string {
  if (typeof value !== 'string')
    throw new TypeError(
      `Invalid ${label}: got ${value === null ? 'null' : typeof value}, expected a string.`,
    );
  if (value === '') throw invalid(label, value, 'at least one character');
  if (UNSTORABLE.test(value)) throw new TypeError(`Invalid ${label}: it has a NUL or an unpaired surrogate.`);
  const bytes = Buffer.byteLength(value);
  if (bytes <= MAX_NAME_BYTES) return value;
  throw new RangeError(
    `Invalid ${label}: it has ${bytes} bytes in UTF-8, and the limit is ${MAX_NAME_BYTES}.`,
  );
}
