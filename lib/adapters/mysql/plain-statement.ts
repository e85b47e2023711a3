/** Comments that the server skips. It runs what is in `/*!` and `/*M!`. */
const PREAMBLE = /[\s(]+|\/\*(?!M?!)[^]*?\*\/|(?:--(?=\s)|#)[^\n]*/y;

const QUERY_START = /(?:select|with|values|table)\b/iy;

const PLAIN_START =
  /(?:select|insert|update|delete|replace|with|values|table|do|show|get|explain|describe|load\s+(?:data|xml)|savepoint|release|rollback\s+to)\b|set\s+(?!statement\b|password\b|default\b)[@\w]/iy;

/** DO is left out. On MariaDB it hides a deadlock, and the statements behind it would each autocommit. */
const ONE_RESULT_START = /(?:select|insert|update|delete|replace|with|values|table)\b/iy;

/**
 * Whether a text is one statement of a kind that cannot commit. The server's status shows all that such a
 * statement does to a transaction, so the adapter need not compare the session's counters, as it does for any
 * other text. A wrong "no" therefore costs only time.
 */
export function isPlainStatement(sql: string, mayBeSeveral: boolean): boolean {
  return !(mayBeSeveral && /;\s*\S/.test(sql)) && startsWith(PLAIN_START, sql);
}

/** Whether a text is a SELECT, and not a write that returns rows. */
export function isQuery(sql: string): boolean {
  return startsWith(QUERY_START, sql) && !(startsWith(/with\b/iy, sql) && /\breturning\b/i.test(sql));
}

/**
 * Whether a statement is plain, gives exactly one result, fails if the transaction is rolled back under it, and
 * leaves the way in which the next is read alone.
 */
export function hasOneResult(sql: string): boolean {
  return startsWith(ONE_RESULT_START, sql);
}

function startsWith(keyword: RegExp, sql: string): boolean {
  let start = 0;
  for (PREAMBLE.lastIndex = 0; PREAMBLE.test(sql);) start = PREAMBLE.lastIndex;
  keyword.lastIndex = start;
  return keyword.test(sql);
}
