import { type ControlledTransaction, Kysely, PostgresDialect, type QueryResult, sql } from 'kysely';
import type { BalanceRow } from '../workloads/statements.js';
import { type PromiseClient, withPromises } from '../workloads/with-promises.js';
import type { OpenContender } from './contender.js';
import { createPool } from './pg-pool.js';

/** The statements are raw SQL, so Kysely is told of no table. */
type Tables = Record<never, never>;
type Result = QueryResult<BalanceRow>;

export function open(url: string): OpenContender {
  const db = new Kysely<Tables>({ dialect: new PostgresDialect({ pool: createPool(url) }) });
  const statements: Pick<PromiseClient<Kysely<Tables>, Result>, 'query' | 'rowsOf'> = {
    query: (trx, { template }, values) => sql<BalanceRow>(template, ...values).execute(trx),
    rowsOf: ({ rows }) => rows,
  };
  const managed = withPromises({ ...statements, transaction: (work) => db.transaction().execute(work) });

  // Only a controlled transaction has savepoints.
  const controlled = withPromises<ControlledTransaction<Tables, string[]>, Result>({
    ...statements,
    async transaction(work) {
      const trx = await db.startTransaction().execute();
      try {
        await work(trx);
        await trx.commit().execute();
      } catch (error) {
        await trx.rollback().execute();
        throw error;
      }
    },
    async savepoint(trx, work) {
      const inner = await trx.savepoint('part').execute();
      try {
        await work(inner);
        await inner.releaseSavepoint('part').execute();
      } catch (error) {
        await inner.rollbackToSavepoint('part').execute();
        throw error;
      }
    },
  });
  return { workloads: { ...managed, savepoint: controlled.savepoint }, close: () => db.destroy() };
}
