import type { QueryOptions } from 'mysql2';
import { invalid } from '../../core/options/checks';

/** A SELECT to read through a cursor. Its values are bound, as by `execute`. */
export interface MysqlBatchQuery extends Omit<QueryOptions, 'timeout' | 'infileStreamFactory'> {
  /** Rows in each batch. Default: 1,000. */
  readonly batchSize?: number;
}

/** Checks a user's statement, and makes options that later changes to its arguments do not reach. */
export function toQueryOptions(query: unknown, values: unknown, caller: string): QueryOptions {
  if (typeof values === 'function') {
    throw new TypeError(`${caller} takes no callback. Subscribe to the Observable that it returns.`);
  }
  if (typeof query === 'string') return { sql: query, values: copyOf(values) } as QueryOptions;
  const given = query as Record<string, unknown> | null | undefined;
  if (typeof given?.sql !== 'string') throw invalid(`statement of ${caller}`, query, 'SQL text or { sql }');
  // The options may be a tagged template whose `sql` is a getter, which a copy would miss.
  const known = { sql: given.sql, values: copyOf(values === undefined ? given.values : values) };
  // On Node.js 20, adding members to a spread costs twenty times as much.
  return Object.assign({}, given, known) as QueryOptions;
}

function copyOf(values: unknown): unknown {
  if (Array.isArray(values)) return values.slice();
  const isNamed = typeof values === 'object' && values && Object.getPrototypeOf(values) === Object.prototype;
  return isNamed ? { ...values } : values;
}
