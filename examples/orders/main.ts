import { type ChannelModel, connect } from 'amqplib';
import { Pool } from 'pg';
import { concat, lastValueFrom, take } from 'rxjs';
import { AmqpAdapter, confirmedPublisher } from 'rxjs-transactional/amqp';
import { startPostgres } from '../../throwaway-servers/postgres';
import { startRabbitmq } from '../../throwaway-servers/rabbitmq';
import { openShop } from './shop';
import { openWarehouse } from './warehouse';

async function demonstrate(shopPool: Pool, warehousePool: Pool, connection: ChannelModel): Promise<void> {
  const channel = await connection.createChannel();
  await channel.assertExchange('shop', 'topic');
  await channel.assertQueue('warehouse');
  await channel.bindQueue('warehouse', 'shop', 'order.*');

  const shop = openShop(shopPool);
  const warehouse = openWarehouse(warehousePool, new AmqpAdapter(connection));
  await lastValueFrom(concat(shop.setup$, warehouse.setup$));

  const order = (customer: string, quantity: number): Promise<void> =>
    lastValueFrom(shop.place({ customer, item: 'lamp', quantity })).then(
      () => console.log(`The shop took an order for ${quantity}.`),
      () => console.log(`The shop rolled back an order for ${quantity}, which was over the credit.`),
    );
  await order('a', 3);
  await order('b', 11);
  await order('b', 2);

  // As if the broker's first confirm were lost: the message is in the queue, and the relay sends it again.
  const publish = confirmedPublisher(connection, { exchange: 'shop' });
  let published = 0;
  const relay$ = shop.outbox.relay(
    async (message) => {
      await publish(message);
      if (++published === 1) throw new Error('The confirm was lost.');
    },
    { onError: () => console.log('The relay got no confirm, and will try again.') },
  );
  await lastValueFrom(relay$.pipe(take(2)));
  console.log(`The relay published ${published} messages.`);

  await lastValueFrom(warehouse.work$.pipe(take(published)));
  await Promise.all([shop.outbox.drain(), warehouse.drain()]);
  const { rows } = await warehousePool.query('select quantity from stock');
  console.log(`Of 20 lamps, ${rows[0].quantity} are left.`);
}

async function main(): Promise<void> {
  const servers = await Promise.all([startRabbitmq(), startPostgres(), startPostgres()]);
  const [broker, ...databases] = servers;
  const [shop, warehouse] = databases.map(({ url }) => new Pool({ connectionString: url }));
  const connection = await connect(broker.url, { noDelay: true });
  try {
    await demonstrate(shop, warehouse, connection);
  } finally {
    await Promise.all([connection.close(), shop.end(), warehouse.end()]);
    await Promise.all(servers.map((server) => server.stop()));
  }
}

main().catch((error: unknown) => {
  console.error(error);
  process.exit(1);
});
