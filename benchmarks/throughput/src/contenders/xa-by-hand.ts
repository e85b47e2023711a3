import { randomUUID } from 'node:crypto';
import { createPool as createMysqlPool } from 'mysql2/promise';
import { POOL_SIZE } from '../workloads/catalogue.js';
import type { Order } from '../workloads/orders.js';
import { CREDIT, DEBIT } from '../workloads/statements.js';
import type { ContenderOptions, OpenContender } from './contender.js';
import { createPool } from './pg-pool.js';

type Step = () => Promise<unknown>;

const inTurn = async (steps: Step[]) => {
  for (const step of steps) await step();
};
const atOnce = (steps: Step[]) => Promise.all(steps.map((step) => step()));

/** The textbook protocol. Unless it is `sequential`, the two servers are asked at once wherever that is allowed. */
export function open(url: string, { sequential = false }: ContenderOptions): OpenContender {
  const both = (...steps: Step[]) => (sequential ? inTurn : atOnce)(steps);
  const [postgresUrl, mysqlUrl] = url.split(' ');
  const postgres = createPool(postgresUrl);
  const mysql = createMysqlPool({ uri: mysqlUrl, connectionLimit: POOL_SIZE });

  async function transfer({ from, to, debit, credit }: Order): Promise<void> {
    const id = randomUUID();
    const a = await postgres.connect();
    const b = await mysql.getConnection();
    try {
      const endWith = (command: 'PREPARE' | 'ROLLBACK') => () =>
        b.query(`XA END '${id}'`).then(() => b.query(`XA ${command} '${id}'`));
      try {
        await both(
          () => a.query('BEGIN'),
          () => b.query(`XA START '${id}'`),
        );
        await a.query(DEBIT.numbered, [debit, from]);
        await b.query(CREDIT.positional, [credit, to]);
      } catch (error) {
        await both(() => a.query('ROLLBACK'), endWith('ROLLBACK'));
        throw error;
      }
      await both(() => a.query(`PREPARE TRANSACTION '${id}'`), endWith('PREPARE'));
      await a.query('insert into decision values ($1)', [id]);
      await both(
        () => a.query(`COMMIT PREPARED '${id}'`),
        () => b.query(`XA COMMIT '${id}'`),
      );
    } finally {
      a.release();
      b.release();
    }
  }
  return { workloads: { transfer }, close: () => Promise.all([postgres.end(), mysql.end()]) };
}
