import { MysqlAdapter } from '../../../../dist/adapters/mysql/index.js';
import type { BalanceRow } from '../workloads/statements.js';
import { withObservables } from '../workloads/with-observables.js';
import type { ContenderOptions, OpenContender } from './contender.js';
import { createMysqlPool } from './mysql-pool.js';

export function open(url: string, options: ContenderOptions): OpenContender {
  const pool = createMysqlPool(url, options.mysqlPool);
  const db = new MysqlAdapter(pool, options.mysqlAdapter);
  const workloads = withObservables(db, {
    query: ({ positional }, values) => db.query<BalanceRow[]>(positional, values),
    batch: options.batch ? (statements) => db.batch(statements) : undefined,
    rowsOf: ([rows]) => rows,
  });
  return { workloads, close: () => pool.end() };
}
