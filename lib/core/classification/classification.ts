/** What went wrong, in the same words for every database. More kinds may be added. */
export type DatabaseErrorKind =
  | 'unique-violation'
  | 'foreign-key-violation'
  | 'not-null-violation'
  | 'check-violation'
  | 'deadlock'
  | 'serialization-failure'
  | 'lock-timeout'
  | 'read-only'
  | 'connection-lost';

/** What `classifyError()` gives. A name is there only if the server told it. */
export interface ErrorClassification {
  readonly kind: DatabaseErrorKind;
  /** The constraint, or the unique index. */
  readonly constraint?: string;
  /** Without its schema. For a foreign key, the table that refers to the other. */
  readonly table?: string;
  /** The column that must not be null. */
  readonly column?: string;
}

/** What one of a server's error codes means. */
export interface ErrorCode {
  readonly kind: DatabaseErrorKind;
  /** Whether `retry` repeats it by default. */
  readonly isTransient?: true;
}

/** An error whose shape is not known yet. */
export type Fields = Readonly<Partial<Record<string, unknown>>>;

export function fieldsOf(value: unknown): Fields {
  return typeof value === 'object' && value !== null ? (value as Fields) : {};
}

export function textOf(value: unknown): string {
  return typeof value === 'string' ? value : '';
}

/** `kind`, with those of the names that are known. */
export function classification(kind: DatabaseErrorKind, names: Fields = {}): ErrorClassification {
  const [constraint, table, column] = [names.constraint, names.table, names.column].map(textOf);
  return { kind, ...(constraint && { constraint }), ...(table && { table }), ...(column && { column }) };
}

/** A property and not a symbol or a WeakMap, because MikroORM throws a copy of an error's named properties. */
const MARK = 'rxjsTransactionalKind';

/** Gives a kind to an error that the library has made. */
export function markAs<Marked extends Error>(kind: DatabaseErrorKind, error: Marked): Marked {
  return Object.defineProperty(error, MARK, { value: kind, configurable: true });
}

export function markOf(error: Fields): DatabaseErrorKind | undefined {
  return error[MARK] as DatabaseErrorKind | undefined;
}
