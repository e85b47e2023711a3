import { createPool } from 'mysql2/promise';
import { MysqlAdapter } from '../../../../dist/adapters/mysql/index.js';
import { POOL_SIZE } from '../workloads/catalogue.js';
import type { BalanceRow } from '../workloads/statements.js';
import { withObservables } from '../workloads/with-observables.js';
import type { OpenContender } from './contender.js';

export function open(url: string): OpenContender {
  const pool = createPool({ uri: url, connectionLimit: POOL_SIZE });
  const db = new MysqlAdapter(pool);
  const workloads = withObservables(db, {
    query: ({ positional }, values) => db.query<BalanceRow[]>(positional, values),
    rowsOf: ([rows]) => rows,
  });
  return { workloads, close: () => pool.end() };
}
