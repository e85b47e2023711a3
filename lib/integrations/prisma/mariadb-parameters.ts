/** Gives the server, through mysql2, parameters of the types that the `mariadb` driver would send. */
import { matchesInCode, type Syntax } from '../../adapters/sql/lexer';

const PLACEHOLDER = /\?/g;

/** The places for a count of rows, where a parameter may stand but no expression. */
const BEFORE_COUNT = /\b(?:limit(?:\s*[?\d]+\s*,)?|offset|first|next|examined)\s*$/i;
const AFTER_COUNT = /^\s*(?:preceding|following)\b/i;
const SURROUNDINGS = 64;

/** An object goes as JSON. mysql2's text protocol would expand it into SQL. */
export function toParameter(value: unknown): unknown {
  const isPlain = typeof value !== 'object' || value === null || Buffer.isBuffer(value);
  return isPlain ? value : JSON.stringify(value);
}

/**
 * mysql2 sends a number as a double and a bigint as a string. With either, the server would add to a BIGINT or a
 * DECIMAL in floating point, and lose digits. So each integer is cast.
 */
export function bindIntegers(
  sql: string,
  given: unknown[],
  syntax: Syntax,
): { readonly sql: string; readonly values: unknown[] } {
  if (!given.some(isInteger)) return { sql, values: given };
  let text = '';
  let copied = 0;
  let position = 0;
  for (const { index } of matchesInCode(sql, PLACEHOLDER, syntax)) {
    if (!isInteger(given[position++]) || isCount(sql, index)) continue;
    text += `${sql.slice(copied, index)}CAST(? AS SIGNED)`;
    copied = index + 1;
  }
  const values = given.map((value) => (isInteger(value) ? String(value) : value));
  return { sql: text + sql.slice(copied), values };
}

/** The values that `mariadb` sends as integers. */
function isInteger(value: unknown): value is number | bigint {
  if (typeof value === 'bigint') return BigInt.asIntN(64, value) === value;
  return typeof value === 'number' && (value | 0) === value;
}

function isCount(sql: string, at: number): boolean {
  return (
    BEFORE_COUNT.test(sql.slice(Math.max(0, at - SURROUNDINGS), at)) ||
    AFTER_COUNT.test(sql.slice(at + 1, at + SURROUNDINGS))
  );
}
