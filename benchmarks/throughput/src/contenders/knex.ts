import knex from 'knex';
import { POOL_SIZE } from '../workloads/catalogue.mjs';
import { withPromises } from '../workloads/with-promises.mjs';

export function open(url) {
  const db = knex({
    client: 'pg',
    connection: { connectionString: url },
    pool: { min: POOL_SIZE, max: POOL_SIZE },
  });
  const workloads = withPromises({
    transaction: (work) => db.transaction(work),
    savepoint: (trx, work) => trx.transaction(work),
    query: (trx, { positional }, values) => trx.raw(positional, values),
    rowsOf: ({ rows }) => rows,
  });
  return { workloads, close: () => db.destroy() };
}
