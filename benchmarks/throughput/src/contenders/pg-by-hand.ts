import { withPromises } from '../workloads/with-promises.mjs';
import { createPool } from './pg-pool.mjs';

export function open(url, { named = false }) {
  const pool = createPool(url);
  const workloads = withPromises({
    async transaction(work) {
      const client = await pool.connect();
      try {
        await client.query('BEGIN');
        const result = await work(client);
        await client.query('COMMIT');
        return result;
      } catch (error) {
        await client.query('ROLLBACK');
        throw error;
      } finally {
        client.release();
      }
    },
    async savepoint(client, work) {
      await client.query('SAVEPOINT part');
      try {
        await work(client);
        await client.query('RELEASE SAVEPOINT part');
      } catch (error) {
        await client.query('ROLLBACK TO SAVEPOINT part');
        throw error;
      }
    },
    query: named
      ? (client, { name, numbered }, values) => client.query({ name, text: numbered, values })
      : (client, { numbered }, values) => client.query(numbered, values),
    rowsOf: ({ rows }) => rows,
  });
  return { workloads, close: () => pool.end() };
}
