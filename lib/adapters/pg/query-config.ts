import type { CustomTypesConfig } from 'pg';
import { invalid } from '../../core/options/checks';

/** A statement, as pg's query config describes it. */
export interface PgQuery {
  readonly text: string;
  readonly values?: readonly unknown[];
  /** Makes it a named prepared statement. */
  readonly name?: string;
  readonly rowMode?: 'array';
  readonly types?: CustomTypesConfig;
}

/** A SELECT to read through a cursor. */
export interface PgBatchQuery extends Omit<PgQuery, 'name'> {
  /** Rows in each batch. Default: 1,000. */
  readonly batchSize?: number;
}

/** A statement that has been checked, and that later changes to a user's arguments do not reach. */
export interface Statement {
  readonly text: string;
  readonly values?: unknown[] | undefined;
  /** The rest of a user's config, if there was one. */
  readonly config?: Config | undefined;
}

/** All else that pg reads from a config. */
interface Config extends Omit<PgQuery, 'text' | 'values'> {
  readonly rows?: number;
  readonly portal?: string;
  readonly binary?: boolean;
  readonly queryMode?: string;
  readonly query_timeout?: number;
}

/** Gives each row as an array of strings, whatever type parsers the pool has. */
export const AS_TEXT: Statement['config'] = { rowMode: 'array', types: { getTypeParser: () => String } };

/** A config that has only a `name` gives an empty text. */
export function toStatement(query: unknown, values: unknown, caller: string): Statement {
  if (typeof query === 'string') return { text: query, values: copyOf(values, caller), config: undefined };
  const given = query as (Config & Record<'text' | 'values' | 'submit', unknown>) | null | undefined;
  if (typeof given?.submit === 'function') {
    throw new TypeError(`${caller} takes no cursor or stream. Use readBatches(), or submit it inside use().`);
  }
  const text = given?.text ?? (typeof given?.name === 'string' ? '' : undefined);
  if (!given || typeof text !== 'string')
    throw invalid(`statement of ${caller}`, query, 'SQL text or { text }');
  // The config may be a tagged template whose members are getters, which a copy would miss.
  const { name, rowMode, types, rows, portal, binary, queryMode, query_timeout } = given;
  const known = { name, rowMode, types, rows, portal, binary, queryMode, query_timeout, callback: undefined };
  return {
    text,
    values: copyOf(values, caller) ?? copyOf(given.values, caller),
    // On Node.js 20, adding members to a spread costs twenty times as much.
    config: Object.assign({}, given, known),
  };
}

function copyOf(values: unknown, caller: string): unknown[] | undefined {
  if (Array.isArray(values)) return values.slice() as unknown[];
  if (!values) return undefined;
  // The value itself is a parameter, so it stays out of the message.
  throw new TypeError(
    `Invalid values of ${caller}: got a value of type ${typeof values}, expected an array.`,
  );
}
