import { PgAdapter } from '../../../dist/adapters/pg/index.js';
import { withObservables } from '../workloads/with-observables.mjs';
import { createPool } from './pg-pool.mjs';

export function open(url, options) {
  const pool = createPool(url, options.pool);
  const db = new PgAdapter(pool, options.adapter);
  const workloads = withObservables(db, {
    query: ({ numbered }, values) => db.query(numbered, values),
    rowsOf: ({ rows }) => rows,
  });
  return { workloads, close: () => pool.end() };
}
