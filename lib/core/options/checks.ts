import { MAX_DELAY } from '../timing/deadline';

/** Returns `value` in its normal form, or throws a `TypeError` about `label`. */
export type Check<T> = (value: unknown, label: string) => T;

/** One check for each key of an options object. */
export type Checks<T> = { readonly [Key in keyof T]-?: Check<T[Key]> };

/**
 * The error for a bad value. It shows neither an object's contents nor a string that could be a connection
 * string.
 */
export function invalid(label: string, value: unknown, expected: string): TypeError {
  return new TypeError(`Invalid ${label}: got ${show(value)}, expected ${expected}.`);
}

/** Checks an options object and returns the keys that are set. */
export function checkOptions<T>(value: unknown, checks: Checks<T>, label: string): Partial<T> {
  if (value === undefined) return {};
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    throw invalid(label, value, 'an object');
  }
  const given = value as Record<string, unknown>;
  const known = Object.keys(checks) as (keyof T & string)[];
  for (const key of Object.keys(given)) {
    if (!Object.hasOwn(checks, key)) {
      throw new TypeError(`Unknown key ${show(key)} in ${label}. Valid keys: ${known.join(', ')}.`);
    }
  }
  const checked: Partial<T> = {};
  for (const key of known) {
    if (given[key] !== undefined) checked[key] = checks[key](given[key], `"${key}" in ${label}`);
  }
  return checked;
}

/** Accepts the values for which `test` holds. */
export function satisfying<T>(expected: string, test: (value: unknown) => boolean): Check<T> {
  return (value, label) => {
    if (!test(value)) throw invalid(label, value, expected);
    return value as T;
  };
}

/** Accepts one of `names`, in any case and with any separator between its words. */
export function oneOf<Name extends string>(names: readonly Name[]): Check<Name> {
  const fold = (text: string): string => text.replace(/[\s_-]/g, '').toLowerCase();
  const byFolded = new Map(names.map((name) => [fold(name), name]));
  return (value, label) => {
    const name = typeof value === 'string' ? byFolded.get(fold(value)) : undefined;
    if (name === undefined) throw invalid(label, value, `one of ${names.map((n) => `'${n}'`).join(', ')}`);
    return name;
  };
}

export const aBoolean: Check<boolean> = satisfying('true or false', (value) => typeof value === 'boolean');

export const aString: Check<string> = satisfying('a string', (value) => typeof value === 'string');

export const aTimeout: Check<number> = satisfying(
  `milliseconds, above 0 and at most ${MAX_DELAY}`,
  (value) => isDelay(value) && value > 0,
);

export const aCount: Check<number> = satisfying(
  'a whole number from 0, or Infinity',
  (value) => value === Infinity || (Number.isInteger(value) && (value as number) >= 0),
);

// eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- the caller's table states the signature
export function aFunction<F>(value: unknown, label: string): F {
  if (typeof value !== 'function') throw invalid(label, value, 'a function');
  return value as F;
}

export function isDelay(value: unknown): value is number {
  return typeof value === 'number' && value >= 0 && value <= MAX_DELAY;
}

function show(value: unknown): string {
  if (typeof value === 'string') return /[:=@]/.test(value) ? 'a string' : JSON.stringify(value);
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'an array';
  return typeof value === 'object' && value !== null ? showObject(value) : String(value);
}

/** Names the object's class. The name comes from the prototype, so that none of the object's own data is shown. */
function showObject(value: object): string {
  const prototype = Reflect.getPrototypeOf(value) as { constructor?: { name?: unknown } } | null;
  const name = prototype?.constructor?.name;
  const isNamed = typeof name === 'string' && name !== 'Object' && /^[\w$]{1,64}$/.test(name);
  return isNamed ? `an instance of ${name}` : 'an object';
}
