/** Comments that the server skips. It runs what is in `/*!` and `/*M!`. */
const PREAMBLE = /[\s(]+|\/\*(?!M?!)[^]*?\*\/|(?:--\s|#)[^\n]*/y;

const PLAIN_START =
  /(?:select|insert|update|delete|replace|with|values|table|do|show|get|explain|describe|load\s+(?:data|xml)|savepoint|release|rollback\s+to)\b|set\s+(?!statement\b|password\b|default\b)[@\w]/iy;

/**
 * Whether a text is one statement of a kind that cannot commit. The server's status tells all that such a
 * statement does to a transaction. This only spares them the closer look that any other text gets, so a
 * wrong "no" costs time and nothing else.
 */
export function isPlainStatement(sql: string, mayBeSeveral: boolean): boolean {
  if (mayBeSeveral && /;\s*\S/.test(sql)) return false;
  let start = 0;
  for (PREAMBLE.lastIndex = 0; PREAMBLE.test(sql);) start = PREAMBLE.lastIndex;
  PLAIN_START.lastIndex = start;
  return PLAIN_START.test(sql);
}
