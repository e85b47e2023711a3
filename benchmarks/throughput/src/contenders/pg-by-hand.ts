import type { PoolClient, QueryResult } from 'pg';
import type { BalanceRow } from '../workloads/statements.js';
import { withPromises } from '../workloads/with-promises.js';
import type { ContenderOptions, OpenContender } from './contender.js';
import { createPool } from './pg-pool.js';

export function open(url: string, { named = false }: ContenderOptions): OpenContender {
  const pool = createPool(url);
  const workloads = withPromises<PoolClient, QueryResult<BalanceRow>>({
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
