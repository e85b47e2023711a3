/** Prisma's adapter for MySQL is written for the `mariadb` driver, and `db.pool` is mysql2's. */
import type { Grammar } from '../../adapters/sql/intent';
import { IS_ONE_OFF } from '../../adapters/stand-in/one-off';
import type { JoinedDatabase } from '../orm/joined-database';
import { castParameters, toParameter } from './mariadb-parameters';
import { type Field, ROW_OPTIONS, toResult } from './mariadb-results';

/** How many texts stay prepared on each connection. A list or a `createMany()` has another for each length. */
const MAX_PREPARED = 100;
const MAX_PREPARED_VALUES = 64;

type Callback = (error: Error | null, result: unknown, fields?: Field[]) => void;

/** A mysql2 pool in callback style. */
type Pool = Record<'query' | 'execute', (options: object, callback: Callback) => unknown>;

/** `db.pool`, with the two methods of a `mariadb` pool through which Prisma sends its statements. */
export class MariadbPool {
  readonly #pool: Pool;
  readonly #grammar: Grammar;
  readonly #prepared = new Set<string>();

  constructor({ pool, profile }: JoinedDatabase) {
    this.#pool = pool as Pool;
    this.#grammar = profile.grammar;
  }

  /** For `useTextProtocol`. */
  query({ sql }: { sql: string }, values: unknown[]): Promise<unknown> {
    return send(this.#pool, 'query', { ...ROW_OPTIONS, sql, values: values.map(toParameter) });
  }

  execute(request: { sql: string }, given: unknown[]): Promise<unknown> {
    const { sql, values } = castParameters(request.sql, given.map(toParameter), this.#grammar);
    const options = { ...ROW_OPTIONS, sql, values };
    if (this.#prepared.size < MAX_PREPARED && values.length <= MAX_PREPARED_VALUES) this.#prepared.add(sql);
    return send(
      this.#pool,
      'execute',
      this.#prepared.has(sql) ? options : { ...options, [IS_ONE_OFF]: true },
    );
  }
}

/** Whether the server has lateral joins, as MySQL has from 8.0.14. One that does not answer is taken to have none, as are a router's. */
export async function supportsRelationJoins({ profile }: JoinedDatabase): Promise<boolean> {
  const sql = 'SELECT 1 FROM (SELECT 1) AS a, LATERAL (SELECT 1) AS b';
  const pool = profile.adapter.capacity?.pool as Pool | undefined;
  if (!pool) return false;
  return send(pool, 'query', { sql }).then(
    () => true,
    () => false,
  );
}

function send(pool: Pool, method: keyof Pool, options: object): Promise<unknown> {
  return new Promise((resolve, reject) => {
    pool[method](options, (error, result, fields) =>
      error ? reject(error) : resolve(toResult(result, fields)),
    );
  });
}
