/**
 * Sequelize connects without mysql2's FOUND_ROWS flag, so its counts leave out rows that a statement found and did not
 * change. That is how `upsert()` tells whether it created a row. This gives the same counts on a pool with the flag.
 */

/** mysql2's reply to a write. */
interface Header {
  affectedRows: number;
  insertId: number | string;
  readonly info?: string;
}

/** An upsert that changed nothing reports this as its insert id. */
const UNCHANGED = Number.MAX_SAFE_INTEGER - 1;

const UPSERT = ' ON DUPLICATE KEY UPDATE ';
const ASSIGNMENT = /(`[^`]+`)=(VALUES\(\1\)|\1)(?:,|;?$)/gy;

const UPDATE = /^(?:\s|\/\*[^]*?\*\/)*(?:update|with)\b/i;
const INSERT = /^(?:\s|\/\*[^]*?\*\/)*insert\s+(?!ignore\b)/i;

/**
 * With the flag, an upsert that inserts and one that changes nothing both count 1. So an assignment is put in front
 * of Sequelize's, which marks the second case in the reply.
 */
export function markUnchanged(sql: string): string {
  const at = sql.startsWith('INSERT ') ? sql.lastIndexOf(UPSERT) : -1;
  if (at < 0) return sql;
  const list = sql.slice(at + UPSERT.length);
  const assignments = [...list.matchAll(ASSIGNMENT)];
  const column = assignments[0]?.[1];
  if (!column || assignments.map(([text]) => text).join('') !== list) return sql;
  const isSame = assignments
    .map(([, name, value]) => `CAST(${name} AS BINARY) <=> CAST(${value} AS BINARY)`)
    .join(' AND ');
  const mark = `${column}=IF(IF(${isSame}, LAST_INSERT_ID(${UNCHANGED}), 0), ${column}, ${column})`;
  return `${sql.slice(0, at)}${UPSERT}${mark},${list}`;
}

/** Corrects the reply to `sql` in place. */
export function countChangedRows(sql: string, result: unknown): void {
  if (Array.isArray(result)) return;
  const header = result as Header;
  // The words of the summary are in the server's language, but its numbers are always in one order.
  const [first, second] = header.info?.match(/\d+/g)?.map(Number) ?? [];
  const isMarked = Number(header.insertId) === UNCHANGED;
  if (isMarked) header.insertId = 0;
  if (first === undefined || second === undefined) {
    if (isMarked && header.affectedRows === 1) header.affectedRows = 0;
  } else if (UPDATE.test(sql)) {
    header.affectedRows = second;
  } else if (second > 0 && INSERT.test(sql)) {
    // Of `first` rows, `second` were there already. Each row counted 1, and a changed one 2.
    const changed = header.affectedRows - first;
    header.affectedRows = first - second + 2 * changed;
  }
}
