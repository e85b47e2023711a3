import { endOfEscaped, endOfMatch, endOfText, type Syntax } from '../sql/lexer';

const REST_OF_LINE = /[^\n\r]*/y;
const COMMENT_MARK = /\/\*|\*\//g;
const BLANKS = /[ \t\f\v]*/y;
const NAME_CHARACTER = /[\w$\u0080-\uffff]/;
const DOLLAR_TAG = /\$(?:[a-zA-Z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y;

/** PostgreSQL's comments and quotes, with `standard_conforming_strings` on. */
export const PG_SYNTAX: Syntax = { opening: /["'$]|-(?=-)|\/(?=\*)/g, endOfComment, endOfQuote };

function endOfComment(sql: string, at: number): number {
  if (sql.startsWith('--', at)) return endOfMatch(REST_OF_LINE, sql, at);
  if (!sql.startsWith('/*', at)) return at;
  COMMENT_MARK.lastIndex = at;
  for (let depth = 0; COMMENT_MARK.test(sql);) {
    depth += sql[COMMENT_MARK.lastIndex - 1] === '*' ? 1 : -1;
    if (depth === 0) return COMMENT_MARK.lastIndex;
  }
  return sql.length;
}

function endOfQuote(sql: string, at: number): number {
  const quote = sql[at];
  if (quote === "'" && (sql[at - 1] === 'e' || sql[at - 1] === 'E') && !followsName(sql, at - 1))
    return endOfEscapeString(sql, at);
  if (quote === "'" || quote === '"') return endOfText(quote, sql, at + 1);
  if (quote !== '$' || followsName(sql, at)) return at;
  const body = endOfMatch(DOLLAR_TAG, sql, at);
  return body > at ? endOfDollarString(sql, sql.slice(at, body), body) : at;
}

function followsName(sql: string, at: number): boolean {
  return NAME_CHARACTER.test(sql.charAt(at - 1));
}

/** An E'…' string continues after a doubled quote, and in another quote on a later line. */
function endOfEscapeString(sql: string, start: number): number {
  for (let at = start; ;) {
    const end = endOfEscaped("'", sql, at + 1);
    let hasNewLine = false;
    for (at = endOfMatch(BLANKS, sql, end); ; at = endOfMatch(BLANKS, sql, at + 1)) {
      if (sql.startsWith('--', at)) at = endOfMatch(REST_OF_LINE, sql, at);
      if (sql[at] !== '\n' && sql[at] !== '\r') break;
      hasNewLine = true;
    }
    if (sql[at] !== "'" || (at > end && !hasNewLine)) return end;
  }
}

/** Compares at each `$` only, since a search for a long tag could start over at every character. */
function endOfDollarString(sql: string, tag: string, from: number): number {
  for (let at = sql.indexOf('$', from); at >= 0; at = sql.indexOf('$', at + 1)) {
    if (sql.startsWith(tag, at)) return at + tag.length;
  }
  return sql.length;
}
