import { createPool } from 'mysql2/promise';
import { POOL_SIZE } from '../workloads/catalogue.mjs';
import { withPromises } from '../workloads/with-promises.mjs';

export function open(url) {
  const pool = createPool({ uri: url, connectionLimit: POOL_SIZE });
  const workloads = withPromises({
    async transaction(work) {
      const connection = await pool.getConnection();
      try {
        await connection.beginTransaction();
        const result = await work(connection);
        await connection.commit();
        return result;
      } catch (error) {
        await connection.rollback();
        throw error;
      } finally {
        connection.release();
      }
    },
    async savepoint(connection, work) {
      await connection.query('SAVEPOINT part');
      try {
        await work(connection);
        await connection.query('RELEASE SAVEPOINT part');
      } catch (error) {
        await connection.query('ROLLBACK TO SAVEPOINT part');
        throw error;
      }
    },
    query: (connection, { positional }, values) => connection.query(positional, values),
    rowsOf: ([rows]) => rows,
    overlaps: true,
  });
  return { workloads, close: () => pool.end() };
}
