/** Gives the server, through mysql2, parameters of the types that the `mariadb` driver would send. */
import { matchesInCode, type Syntax } from '../../adapters/sql/lexer';

const PLACEHOLDER = /\?/g;

/** The places for a count of rows, where a parameter may stand but no expression. */
const BEFORE_COUNT = /\b(?:limit(?:\s*[?\d]+\s*,)?|offset|first|next|examined)\s*$/i;
const AFTER_COUNT = /^\s*(?:preceding|following)\b/i;

/** A parameter that is a column by itself, where a number must come back as one. */
const BEFORE_COLUMN = /(?:\bselect|,)\s*$/i;
const AFTER_COLUMN = /^\s*as\b/i;

const SURROUNDINGS = 64;
const BIGINT_LENGTH = 20;

/** An object goes as JSON. mysql2's text protocol would expand it into SQL. */
export function toParameter(value: unknown): unknown {
  const isPlain = typeof value !== 'object' || value === null || Buffer.isBuffer(value);
  return isPlain ? value : JSON.stringify(value);
}

/**
 * mysql2 sends a number as a double and a bigint as a string. With either, the server would add to a BIGINT or a
 * DECIMAL in floating point, and lose digits. Older versions also send bytes as text. So each of these is cast.
 */
export function castParameters(
  sql: string,
  given: unknown[],
  syntax: Syntax,
): { readonly sql: string; readonly values: unknown[] } {
  if (!given.some((value) => isInteger(value) || Buffer.isBuffer(value))) return { sql, values: given };
  const values = given.slice();
  let text = '';
  let copied = 0;
  let position = -1;
  const cast = (index: number, type: string): void => {
    text += `${sql.slice(copied, index)}CAST(? AS ${type})`;
    copied = index + 1;
  };
  for (const { index } of matchesInCode(sql, PLACEHOLDER, syntax)) {
    const value = given[++position];
    if (Buffer.isBuffer(value)) cast(index, 'BINARY');
    if (!isInteger(value)) continue;
    const before = sql.slice(Math.max(0, index - SURROUNDINGS), index);
    const after = sql.slice(index + 1, index + SURROUNDINGS);
    if (BEFORE_COUNT.test(before) || AFTER_COUNT.test(after)) {
      values[position] = String(value);
    } else if (typeof value === 'bigint' || !(AFTER_COLUMN.test(after) && BEFORE_COLUMN.test(before))) {
      // MariaDB takes the cast for an INT or a BIGINT by the length of the text.
      values[position] = typeof value === 'bigint' ? String(value).padStart(BIGINT_LENGTH) : String(value);
      cast(index, 'SIGNED');
    }
  }
  return { sql: text + sql.slice(copied), values };
}

/** The values that `mariadb` sends as integers. */
function isInteger(value: unknown): value is number | bigint {
  if (typeof value === 'bigint') return BigInt.asIntN(64, value) === value;
  return typeof value === 'number' && (value | 0) === value;
}
