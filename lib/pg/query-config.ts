import type { CustomTypesConfig, QueryConfig } from 'pg';
import { invalid } from '../options/checks';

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

/** Checks a user's statement and returns a function that makes a fresh config, since pg writes to it. */
export function toQueryConfig(query: unknown, values: unknown, caller: string): () => QueryConfig {
  const given = (typeof query === 'string' ? { text: query } : query) as
    Record<string, unknown> | null | undefined;
  if (typeof given?.submit === 'function') {
    throw new TypeError(`${caller} takes no cursor or stream. Use readBatches(), or submit it inside use().`);
  }
  if (typeof given?.text !== 'string') throw invalid(`statement of ${caller}`, query, 'SQL text or { text }');
  const parameters = values ?? given.values ?? undefined;
  if (parameters !== undefined && !Array.isArray(parameters)) {
    // The value itself is a parameter, so it stays out of the message.
    throw new TypeError(
      `Invalid values of ${caller}: got a value of type ${typeof parameters}, expected an array.`,
    );
  }
  // The config may be a tagged template whose `text` is a getter, which a spread would miss.
  const config = {
    ...given,
    text: given.text,
    name: given.name,
    values: parameters?.slice(),
    callback: undefined,
  };
  return () => ({ ...config }) as QueryConfig;
}
