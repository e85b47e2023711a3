import { MysqlAdapter } from '../../../../dist/adapters/mysql/index.js';
import type { BalanceRow } from '../workloads/statements.js';
import { withObservables } from '../workloads/with-observables.js';
import type { OpenContender } from './contender.js';
import { createMysqlPool } from './mysql-pool.js';

export function open(url: string): OpenContender {
  const pool = createMysqlPool(url);
  const db = new MysqlAdapter(pool);
  const workloads = withObservables(db, {
    query: ({ positional }, values) => db.query<BalanceRow[]>(positional, values),
    rowsOf: ([rows]) => rows,
  });
  return { workloads, close: () => pool.end() };
}
