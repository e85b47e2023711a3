import type { Grammar } from '../stand-in/intent';

/** The server runs what is in `/*!` and `/*M!`, so only the marks around that are dropped. */
const NOT_CODE =
  /('[^'\\]*(?:\\[^][^'\\]*)*'|"[^"\\]*(?:\\[^][^"\\]*)*"|`[^`]*`)|\/\*M?!\d*|\/\*[^]*?\*\/|\*\/(?!\*)|(?:--(?=\s|$)|#)[^\n]*/g;

export const MYSQL_GRAMMAR: Grammar = {
  codeOf: (sql) => sql.replace(NOT_CODE, (_match, quoted?: string) => (quoted ? ' _ ' : ' ')),
  controls:
    /^(?:begin(?: work)?$|(?:start transaction|commit|xa|rollback(?!(?: work)? to\b))\b|set\b.*\bautocommit ?:?=)/,
  leavesState:
    /^(?:set|use|lock|flush|backup|handler|prepare|create (?:or replace )?temporary)\b|\bget_lock ?\(|\bsql_calc_found_rows\b|(?<!@)@(?!@)/,
  looksBack:
    /^(?:show (?:count ?\(\*\) )?(?:warnings|errors)|get (?:current )?diagnostics)\b|\b(?:last_insert_id|found_rows|row_count) ?\( ?\)|\blastval ?\(|\bprevious value for\b|@@(?:identity|last_insert_id|warning_count)\b/,
  setsAhead: true,
};
