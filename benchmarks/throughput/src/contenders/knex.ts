import knex, { type Knex } from 'knex';
import type { QueryResult } from 'pg';
import { POOL_SIZE } from '../workloads/catalogue.js';
import type { BalanceRow } from '../workloads/statements.js';
import { withPromises } from '../workloads/with-promises.js';
import type { OpenContender } from './contender.js';

export function open(url: string): OpenContender {
  const db = knex({
    client: 'pg',
    connection: { connectionString: url },
    pool: { min: POOL_SIZE, max: POOL_SIZE },
  });
  const workloads = withPromises<Knex.Transaction, QueryResult<BalanceRow>>({
    transaction: (work) => db.transaction(work),
    savepoint: (trx, work) => trx.transaction(work),
    query: (trx, { positional }, values) => trx.raw(positional, values),
    rowsOf: ({ rows }) => rows,
  });
  return { workloads, close: () => db.destroy() };
}
