/**
 * Like `JSON.stringify`, but it throws where that would silently change a value. An undefined property is left
 * out, and `toJSON` is honoured. Errors name a property, and never show a value.
 */
export function toJson(payload: unknown): string {
  let isRoot = true;
  return JSON.stringify(payload, function (this: Record<string, unknown>, key, value: unknown) {
    const loss = lossIn(this[key], value, !isRoot && !Array.isArray(this));
    if (loss) {
      const where = isRoot ? 'is' : `has at ${JSON.stringify(key)}`;
      throw new TypeError(`The payload ${where} ${loss}, which JSON cannot carry. Convert it first.`);
    }
    isRoot = false;
    return value;
  });
}

/** `value` is what `toJSON` made of `original`. */
function lossIn(original: unknown, value: unknown, mayBeAbsent: boolean): string | undefined {
  if (ArrayBuffer.isView(original)) return 'binary data';
  if (original instanceof Date && value === null) return 'an invalid Date';
  switch (typeof value) {
    case 'string':
    case 'boolean':
      return undefined;
    case 'number':
      return Number.isFinite(value) ? undefined : String(value);
    case 'undefined':
      return mayBeAbsent ? undefined : 'undefined';
    case 'object': {
      const kind = Object.prototype.toString.call(value).slice('[object '.length, -1);
      return ['Object', 'Array', 'Null'].includes(kind) ? undefined : `an object of the kind ${kind}`;
    }
    default:
      return `a ${typeof value}`;
  }
}
