/**
 * Tells a text's code from its comments and quotes. Every step goes forward and no pattern repeats a group, so
 * the time is linear and no size of text overflows a stack.
 */

/** One server's comments and quotes. */
export interface Syntax {
  /** Global. Matches the one character with which a comment or a quote may start. */
  readonly opening: RegExp;
  /** Where the comment that starts at `at` ends, or `at` if none does. */
  endOfComment(sql: string, at: number): number;
  /** Where the string or quoted name that starts at `at` ends, or `at` if none does. */
  endOfQuote(sql: string, at: number): number;
}

/**
 * A word in lower case, or a punctuation mark. For a string or a quoted name `text` is `_`, and `quoted` has
 * the original with its quotes.
 */
export interface Token {
  readonly text: string;
  readonly quoted?: string;
}

const SPACE = /[ \t\n\r\f\v]*/y;
const WORD = /[\w$\u0080-\uffff]+/y;

/** The first `limit` tokens from `at`, up to the end of their statement. */
export function tokensAt(sql: string, at: number, syntax: Syntax, limit: number): Token[] {
  const tokens: Token[] = [];
  while (tokens.length < limit) {
    at = endOfMatch(SPACE, sql, at);
    if (at >= sql.length || sql[at] === ';') break;
    const start = at;
    if ((at = syntax.endOfComment(sql, start)) > start) continue;
    if ((at = syntax.endOfQuote(sql, start)) > start) {
      tokens.push({ text: '_', quoted: sql.slice(start, at) });
    } else {
      at = Math.max(endOfMatch(WORD, sql, start), start + 1);
      tokens.push({ text: sql.slice(start, at).toLowerCase() });
    }
  }
  return tokens;
}

export function codeOf(tokens: readonly Token[]): string {
  return tokens.map(({ text }) => text).join(' ');
}

/** The matches of the global `pattern` that are in code. Quotes are followed only as far as the last match. */
export function* matchesInCode(sql: string, pattern: RegExp, syntax: Syntax): Generator<RegExpExecArray> {
  const { opening } = syntax;
  const nextOpening = (from: number): number => {
    opening.lastIndex = from;
    return opening.test(sql) ? opening.lastIndex - 1 : Infinity;
  };
  let opensAt: number | undefined;
  for (let from = 0; ;) {
    // test() makes no array, which counts when each of a million strings has a match in it.
    pattern.lastIndex = from;
    if (!pattern.test(sql)) return;
    const last = pattern.lastIndex - 1;
    let codeStart = 0;
    for (opensAt ??= nextOpening(0); opensAt <= last; opensAt = nextOpening(codeStart)) {
      const end = syntax.endOfComment(sql, opensAt);
      codeStart = end > opensAt ? end : Math.max(syntax.endOfQuote(sql, opensAt), opensAt + 1);
    }
    if (codeStart > last) {
      from = codeStart;
    } else {
      pattern.lastIndex = from;
      const match = pattern.exec(sql) as RegExpExecArray;
      from = last + 1;
      yield match;
    }
  }
}

/** The position after the first `closing` from `from`. What is never closed lasts to the end of the text. */
export function endOfText(closing: string, sql: string, from: number): number {
  const at = sql.indexOf(closing, from);
  return at < 0 ? sql.length : at + closing.length;
}

/** Like `endOfText`, for a quote that a backslash escapes. */
export function endOfEscaped(quote: string, sql: string, from: number): number {
  for (let at = sql.indexOf(quote, from); at >= 0; at = sql.indexOf(quote, at + 1)) {
    let before = at;
    while (before > from && sql[before - 1] === '\\') before--;
    if ((at - before) % 2 === 0) return at + 1;
  }
  return sql.length;
}

/** Where the sticky `pattern` ends if it matches at `at`, or else `at`. */
export function endOfMatch(pattern: RegExp, sql: string, at: number): number {
  pattern.lastIndex = at;
  return pattern.test(sql) ? pattern.lastIndex : at;
}
