import { createPool } from 'mysql2/promise';
import { MysqlAdapter } from '../../../dist/adapters/mysql/index.js';
import { POOL_SIZE } from '../workloads/catalogue.mjs';
import { withObservables } from '../workloads/with-observables.mjs';

export function open(url) {
  const pool = createPool({ uri: url, connectionLimit: POOL_SIZE });
  const db = new MysqlAdapter(pool);
  const workloads = withObservables(db, {
    query: ({ positional }, values) => db.query(positional, values),
    rowsOf: ([rows]) => rows,
  });
  return { workloads, close: () => pool.end() };
}
