import { PgAdapter } from '../../../../dist/adapters/pg/index.js';
import type { BalanceRow } from '../workloads/statements.js';
import { withObservables } from '../workloads/with-observables.js';
import type { ContenderOptions, OpenContender } from './contender.js';
import { createPool } from './pg-pool.js';

export function open(url: string, options: ContenderOptions): OpenContender {
  const pool = createPool(url, options.pool);
  const db = new PgAdapter(pool, options.adapter);
  const workloads = withObservables(db, {
    query: ({ numbered }, values) => db.query<BalanceRow>(numbered, values),
    batch: options.batch ? (statements) => db.batch(statements) : undefined,
    rowsOf: ({ rows }) => rows,
  });
  return { workloads, close: () => pool.end() };
}
