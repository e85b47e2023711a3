import type { Pool } from 'pg';
import type { JavaClient } from '../../../throwaway-servers/java-client';

/** Connections that owe nothing to the library: the driver's own pool, and the broker's own client. */
export interface Witnesses {
  readonly pool: Pool;
  readonly java: JavaClient;
}

/** Empties the queues, and compares them and the table with the orders 1 to `sent` and with what the service emitted. */
export async function audit({ pool, java }: Witnesses, sent: number, handled: readonly number[]) {
  const drain = async (queue: string) => (await java.drain(queue)).map(({ text }) => Number(text));
  const rows = (await pool.query<{ id: number }>('select id from booked')).rows.map(({ id }) => id);
  const prepared = [...(await java.prepared()), ...(await pool.query('table pg_prepared_xacts')).rows];
  const replies = await drain('replies');
  const faults = [
    ...(await drain('orders')).map((id) => `Order ${id} is still in its queue.`),
    ...(await drain('ActiveMQ.DLQ')).map((id) => `Message ${id} is a dead letter.`),
    ...prepared.map((branch) => `Branch ${JSON.stringify(branch)} is still prepared.`),
  ];
  const [rowsOf, repliesTo, emissionsOf] = [rows, replies, handled].map((ids) => {
    const counts = new Uint32Array(sent + 1);
    for (const id of ids) counts[id]++;
    return counts;
  });
  for (let id = 1; id <= sent; id++) {
    if (rowsOf[id] !== 1 || repliesTo[id] !== 1 || emissionsOf[id] > 1)
      faults.push(
        `Order ${id} has ${rowsOf[id]} rows, ${repliesTo[id]} replies and ${emissionsOf[id]} emissions.`,
      );
  }
  if (rows.length !== sent || replies.length !== sent) faults.push('The totals disagree.');
  return {
    figures: { orders: sent, rows: rows.length, replies: replies.length, prepared: prepared.length },
    faults,
  };
}
