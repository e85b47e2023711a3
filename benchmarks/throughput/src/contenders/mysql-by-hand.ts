import type { FieldPacket, PoolConnection, RowDataPacket } from 'mysql2/promise';
import type { BalanceRow } from '../workloads/statements.js';
import { withPromises } from '../workloads/with-promises.js';
import type { OpenContender } from './contender.js';
import { createMysqlPool } from './mysql-pool.js';

type Rows = (BalanceRow & RowDataPacket)[];

export function open(url: string): OpenContender {
  const pool = createMysqlPool(url);
  const workloads = withPromises<PoolConnection, [Rows, FieldPacket[]]>({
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
    query: (connection, { positional }, values) => connection.query<Rows>(positional, values),
    rowsOf: ([rows]) => rows,
    overlaps: true,
  });
  return { workloads, close: () => pool.end() };
}
