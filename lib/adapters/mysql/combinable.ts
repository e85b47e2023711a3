/** Decides whether a statement can share a text with others, and stay exactly the one statement that it is. */
import type { QueryOptions } from 'mysql2';
import { hasCombiningMembers, type NativeConnection, sendsUtf8 } from './driver';
import { hasOneResult } from './plain-statement';

/** A statement, and its text with the values in it. */
export interface Combinable {
  readonly options: QueryOptions;
  readonly text: string;
}

/** What starts a quote or a comment on some server, or ends a statement. */
const MARK = /['"`#;\\[$]|--|\/\*/g;
const NON_ASCII = /[\u0080-\uffff]/;
const ONLY_ENDING = /[; \t\r\n]*$/y;
/** A comment that the server runs, or an optimizer hint with a quote, which may hide its end. */
const ACTIVE_COMMENT = /^[A-Z]?!|^\+[^'"`]*['"`]/;

/** Gives nothing if the statement must travel alone. A wrong "no" costs only time. */
export function toCombinable(native: NativeConnection, options: QueryOptions): Combinable | undefined {
  if (!hasCombiningMembers(native)) return undefined;
  // The driver applies these to a whole request.
  if (options.timeout || 'attributes' in options) return undefined;
  const formatted = format(native, options);
  if (formatted === undefined || !hasOneResult(formatted)) return undefined;
  // In another encoding, the bytes of a letter can include a backslash or a quote.
  if (!sendsUtf8(native) && NON_ASCII.test(formatted)) return undefined;
  const text = closedText(formatted, () => !options.sql.includes('\\') && native.escape("'") === "'\\''");
  return text === undefined ? undefined : { options, text };
}

/** Does what the driver's `query()` does. A value that it refuses is refused again when it is sent alone. */
function format(native: NativeConnection, options: QueryOptions): string | undefined {
  const query = { sql: options.sql, values: options.values, namedPlaceholders: options.namedPlaceholders };
  try {
    native._resolveNamedPlaceholders(query);
    return native.format(query.sql, query.values === undefined ? [] : query.values, query.namedPlaceholders);
  } catch {
    return undefined;
  }
}

/**
 * `sql` in a form that `; ` can follow, if it is one statement whose quotes and comments all end, at the same
 * places in every sql_mode and character set. Nothing here trusts the session's settings.
 *
 * `\'` ends a string under NO_BACKSLASH_ESCAPES. If `isDriversEscape()`, it stands for a quote in a value, and
 * becomes `''`, which means that in every mode.
 */
export function closedText(sql: string, isDriversEscape: () => boolean): string | undefined {
  if (sql.includes('\0')) return undefined;
  let respelled = '';
  let copied = 0;
  let respells: boolean | undefined;
  for (MARK.lastIndex = 0; MARK.test(sql);) {
    const from = MARK.lastIndex;
    const mark = sql.charAt(from - 1);
    let end: number;
    if (mark === "'") {
      for (end = sql.indexOf(mark, from); sql[end - 1] === '\\'; end = sql.indexOf(mark, end + 1)) {
        if (sql[end - 2] === '\\' || !(respells ??= isDriversEscape())) return undefined;
        respelled += `${sql.slice(copied, end - 1)}'`;
        copied = end;
      }
    } else if (mark === '"' || mark === '`') {
      end = sql.indexOf(mark, from);
      // A server that expects another character set can take these marks for the second half of a letter.
      if (sql[end - 1] === '\\' || NON_ASCII.test(sql.slice(Math.max(from - 2, 0), end))) return undefined;
    } else if (mark === '*') {
      end = sql.indexOf('*/', from) + 1 || -1;
      if (ACTIVE_COMMENT.test(sql.slice(from, end))) return undefined;
    } else if (mark === '#' || (mark === '-' && /[ \t\r\n]/.test(sql.charAt(from)))) {
      end = sql.indexOf('\n', from);
      if (end < 0) return `${respelled}${sql.slice(copied)}\n`;
    } else {
      ONLY_ENDING.lastIndex = from;
      return mark === ';' && ONLY_ENDING.test(sql) ? respelled + sql.slice(copied, from - 1) : undefined;
    }
    if (end < 0) return undefined;
    MARK.lastIndex = end + 1;
  }
  return respelled + sql.slice(copied);
}
