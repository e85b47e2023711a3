import { type Check, invalid } from '../../core/options/checks';
import { MAX_STRING_BYTES } from './openwire/byte-writer';
import { modifiedUtf8Length } from './openwire/modified-utf8';

/** Whether `value` fits a name or a header on the wire. */
export function isShortString(value: unknown): value is string {
  return typeof value === 'string' && modifiedUtf8Length(value) <= MAX_STRING_BYTES;
}

export const aShortString: Check<string> = (value, label) => {
  if (isShortString(value)) return value;
  if (typeof value !== 'string') throw invalid(label, value, 'a string');
  throw new TypeError(`Invalid ${label}: it is longer than ${MAX_STRING_BYTES} bytes.`);
};
