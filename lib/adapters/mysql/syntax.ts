import { endOfEscaped, endOfMatch, endOfText, type Syntax } from '../sql/lexer';

/** Two dashes start a comment only before a space or a control character. */
// eslint-disable-next-line no-control-regex -- see above
const LINE_COMMENT = /(?:#|--(?=[\x00-\x20\x7f]|$))[^\n]*/y;

/** The server runs what is in `/*!` and `/*M!`, so only the marks around that count as comments. */
const CODE_MARK = /\/\*M?!(?:\d{5,6})?|\*\/(?!\*)/y;

/** MySQL's comments and quotes, without NO_BACKSLASH_ESCAPES. */
export const MYSQL_SYNTAX: Syntax = { opening: /["'`#]|-(?=-)|\/(?=\*)|\*(?=\/)/g, endOfComment, endOfQuote };

function endOfComment(sql: string, at: number): number {
  const first = sql[at];
  if (first === '#' || first === '-') return endOfMatch(LINE_COMMENT, sql, at);
  if (first !== '/' && first !== '*') return at;
  const end = endOfMatch(CODE_MARK, sql, at);
  return end === at && sql.startsWith('/*', at) ? endOfText('*/', sql, at + 2) : end;
}

function endOfQuote(sql: string, at: number): number {
  const quote = sql[at];
  if (quote === '`') return endOfText(quote, sql, at + 1);
  return quote === "'" || quote === '"' ? endOfEscaped(quote, sql, at + 1) : at;
}
