import { Kysely, PostgresDialect, sql } from 'kysely';
import { withPromises } from '../workloads/with-promises.mjs';
import { createPool } from './pg-pool.mjs';

export function open(url) {
  const db = new Kysely({ dialect: new PostgresDialect({ pool: createPool(url) }) });
  const statements = {
    query: (trx, { template }, values) => sql(template, ...values).execute(trx),
    rowsOf: ({ rows }) => rows,
  };
  const managed = withPromises({ ...statements, transaction: (work) => db.transaction().execute(work) });

  // Only a controlled transaction has savepoints.
  const controlled = withPromises({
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
