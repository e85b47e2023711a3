import { fork } from 'node:child_process';
import { once } from 'node:events';
import path from 'node:path';
import { Pool } from 'pg';
import { firstValueFrom } from 'rxjs';
import { startActivemq } from '../../throwaway-servers/activemq';
import { startJavaClient } from '../../throwaway-servers/java-client';
import { startPostgres } from '../../throwaway-servers/postgres';
import { openBilling, SCHEMA } from './billing';

async function demonstrate(DATABASE_URL: string, BROKER_URL: string): Promise<void> {
  const pool = new Pool({ connectionString: DATABASE_URL });
  // The shop is a Java program, which sends the orders and reads the invoices with JMS.
  const shop = startJavaClient(BROKER_URL);
  const { mq, xa, manager, billed$ } = openBilling(pool, BROKER_URL, 0);

  const invoices: unknown[] = [];
  const show = async (what: string): Promise<void> => {
    const { rows } = await pool.query('select item from booked');
    invoices.push(...(await shop.drain('invoices')).map(({ text }) => text));
    const booked = `booked [${rows.map(({ item }) => item).join()}]`;
    const { length } = await shop.prepared();
    console.log(`${what.padEnd(48)} ${booked}, invoiced [${invoices.join()}], ${length} prepared`);
  };
  const billOne = async (): Promise<void> => {
    await firstValueFrom(billed$);
    await manager.drain();
  };
  const crash = (CRASH: 'before' | 'after'): Promise<unknown> => {
    const env = { ...process.env, DATABASE_URL, BROKER_URL, CRASH };
    return once(fork(path.join(__dirname, 'crashing-service.ts'), { env }), 'exit');
  };

  try {
    await pool.query(SCHEMA);
    await firstValueFrom(xa.setup());

    await shop.send('orders', ['tea']);
    await billOne();
    await show('An order was billed:');

    await shop.send('orders', ['jam']);
    await crash('before');
    await show('The service died before the database committed:');
    await firstValueFrom(xa.recover());
    await billOne();
    await show('Recovery rolled back, and the order came again:');

    await shop.send('orders', ['rye']);
    await crash('after');
    await show('The service died after the database committed:');
    await firstValueFrom(xa.recover());
    await show("Recovery committed the broker's branch:");

    console.log(`Orders left in the queue: ${(await shop.drain('orders')).length}`);
  } finally {
    await Promise.all([mq.close(), shop.stop(), pool.end()]);
  }
}

async function main(): Promise<void> {
  const [database, broker] = await Promise.all([startPostgres(), startActivemq()]);
  await demonstrate(database.url, broker.url).finally(() => Promise.all([database.stop(), broker.stop()]));
}

main().catch((error: unknown) => {
  console.error(error);
  process.exit(1);
});
