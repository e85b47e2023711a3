import postgres from 'postgres';
import { POOL_SIZE } from '../workloads/catalogue.mjs';
import { withPromises } from '../workloads/with-promises.mjs';

export function open(url) {
  const sql = postgres(url, { max: POOL_SIZE });
  const workloads = withPromises({
    transaction: (work) => sql.begin(work),
    savepoint: (tx, work) => tx.savepoint(work),
    // The call that a tagged template makes.
    query: (tx, { template }, values) => tx(template, ...values),
    rowsOf: (rows) => rows,
    overlaps: true,
  });
  return { workloads, close: () => sql.end() };
}
