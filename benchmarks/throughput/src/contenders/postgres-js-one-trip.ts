import postgres from 'postgres';
import { POOL_SIZE } from '../workloads/catalogue.js';
import type { Order } from '../workloads/orders.js';
import { CREDIT, DEBIT } from '../workloads/statements.js';
import type { OpenContender } from './contender.js';

/**
 * The most that postgres.js can do: BEGIN and COMMIT by hand, pipelined with the updates. A COMMIT after a failed
 * update rolls back. The updates would run even if BEGIN had failed, which `sql.begin` does not risk.
 */
export function open(url: string): OpenContender {
  const sql = postgres(url, { max: POOL_SIZE });
  async function transfer({ from, to, debit, credit }: Order): Promise<void> {
    const reserved = await sql.reserve();
    const replies = await Promise.allSettled([
      reserved`BEGIN`,
      reserved(DEBIT.template, debit, from),
      reserved(CREDIT.template, credit, to),
      reserved`COMMIT`,
    ]);
    reserved.release();
    for (const reply of replies) if (reply.status === 'rejected') throw reply.reason;
  }
  return { workloads: { transfer }, close: () => sql.end() };
}
