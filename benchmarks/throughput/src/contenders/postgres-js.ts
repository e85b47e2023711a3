import postgres from 'postgres';
import { POOL_SIZE } from '../workloads/catalogue.js';
import type { BalanceRow } from '../workloads/statements.js';
import { withPromises } from '../workloads/with-promises.js';
import type { OpenContender } from './contender.js';

export function open(url: string): OpenContender {
  const sql = postgres(url, { max: POOL_SIZE });
  const workloads = withPromises<postgres.TransactionSql, BalanceRow[]>({
    transaction: (work) => sql.begin(work),
    savepoint: (tx, work) => tx.savepoint(work),
    // The call that a tagged template makes.
    query: (tx, { template }, values) => tx<BalanceRow[]>(template, ...values),
    rowsOf: (rows) => rows,
    overlaps: true,
  });
  // Both updates travel together, which is its way with statements that are known in advance.
  return { workloads: { ...workloads, transfer: workloads['transfer-merged'] }, close: () => sql.end() };
}
