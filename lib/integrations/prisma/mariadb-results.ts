/** Gives mysql2's results the shape and the values of the `mariadb` driver's. */

/** A column, as mysql2 describes it. */
export interface Field {
  readonly name: string;
  readonly columnType: number;
  readonly characterSet: number;
  readonly flags: number;
  /** `'json'` for MariaDB's JSON, which is a text type. Older versions of mysql2 do not ask for it. */
  readonly extendedFormat?: string;
}

/** A value that mysql2 has yet to read. */
interface Cell extends Pick<Field, 'extendedFormat'> {
  readonly type: string;
  string(encoding: string): string | null;
  buffer(): Buffer | null;
}

/** `mariadb`'s names for the protocol's types, which are numbered from 0 and from 245. */
const LOW_TYPES = (
  'DECIMAL TINY SHORT INT FLOAT DOUBLE NULL TIMESTAMP BIGINT INT24 DATE TIME DATETIME YEAR NEWDATE VARCHAR BIT ' +
  'TIMESTAMP2 DATETIME2 TIME2'
).split(' ');
const HIGH_TYPES =
  'JSON NEWDECIMAL ENUM SET TINY_BLOB MEDIUM_BLOB LONG_BLOB BLOB VAR_STRING STRING GEOMETRY'.split(' ');
const FIRST_HIGH_TYPE = 245;

/** Makes the values independent of the options of the user's pool. */
export const ROW_OPTIONS = {
  rowsAsArray: true,
  nestTables: false,
  dateStrings: true,
  supportBigNumbers: true,
  bigNumberStrings: true,
  typeCast(cell: Cell, read: () => unknown): unknown {
    const { type } = cell;
    if (type === 'GEOMETRY' || type === 'VECTOR') return cell.buffer();
    if (type === 'JSON' || cell.extendedFormat === 'json') return cell.buffer()?.toString() ?? null;
    return type === 'NEWDECIMAL' || type === 'DECIMAL' ? cell.string('ascii') : read();
  },
};

/** Rows carry their columns as `meta`. The reply to a write is alike in both drivers. */
export function toResult(result: unknown, fields: readonly (Field | Field[])[] | undefined): unknown {
  if (!Array.isArray(result) || !fields) return result;
  const [first] = fields;
  // A procedure gives a list of results, of which Prisma can take one.
  if (Array.isArray(first)) return toResult(result[0], first);
  return Object.assign(result, { meta: first && (fields as Field[]).map(toColumn) });
}

function toColumn({ name, columnType, characterSet, flags, extendedFormat }: Field): object {
  return {
    name: () => name,
    type: LOW_TYPES[columnType] ?? HIGH_TYPES[columnType - FIRST_HIGH_TYPE] ?? 'BLOB',
    collation: { index: characterSet },
    flags,
    dataTypeFormat: extendedFormat,
  };
}
