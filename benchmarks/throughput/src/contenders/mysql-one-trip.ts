import type { Order } from '../workloads/orders.js';
import { CREDIT, DEBIT } from '../workloads/statements.js';
import type { OpenContender } from './contender.js';
import { createMysqlPool } from './mysql-pool.js';

/** The server stops at the first statement that fails, so COMMIT runs only after both updates. */
const TRANSFER = `START TRANSACTION; ${DEBIT.positional}; ${CREDIT.positional}; COMMIT`;

export function open(url: string): OpenContender {
  const pool = createMysqlPool(url, { multipleStatements: true });
  async function transfer({ from, to, debit, credit }: Order): Promise<void> {
    const connection = await pool.getConnection();
    try {
      await connection.query(TRANSFER, [debit, from, credit, to]);
    } catch (error) {
      await connection.rollback();
      throw error;
    } finally {
      connection.release();
    }
  }
  return { workloads: { transfer }, close: () => pool.end() };
}
