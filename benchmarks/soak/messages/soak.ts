import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Channel, connect } from 'amqplib';
import { concat, EMPTY, lastValueFrom, mergeMap, range, throwError } from 'rxjs';
import { ReactiveTransactionManager, transactional } from 'rxjs-transactional';
import { Inbox, Outbox } from 'rxjs-transactional/outbox';
import { type Broker, rabbitmqIsMissing, startRabbitmq } from '../../../throwaway-servers/rabbitmq';
import { type Bank, BANKS } from '../banks';
import { until } from '../until';
import { Crew } from './crew';

const QUEUE = 'orders';
/** The orders of a wave that commit. A process is killed in each wave. */
const WAVE = 100;
const ROLLBACKS_IN_A_WAVE = 10;
const RESTART_EVERY = 25;
const CUSTOMERS = 50;

export const messagesIsMissing: string | undefined =
  BANKS.postgresql.isMissing ?? BANKS.mysql.isMissing ?? rabbitmqIsMissing;

interface Settings {
  readonly messages: number;
  readonly seed: string;
}

type Site = Bank & { readonly url: string };

/** Orders go from the outbox of one database, through RabbitMQ, to the inbox of the other kind. */
export async function soakMessages(from: keyof typeof BANKS, settings: Settings) {
  const kinds = [from, from === 'mysql' ? 'postgresql' : 'mysql'].map((key) => BANKS[key]);
  const [broker, ...databases] = await Promise.all([startRabbitmq(), kinds[0].start(), kinds[1].start()]);
  const [shop, warehouse] = databases.map(({ url, schema }, index) => ({
    ...kinds[index].open(url, schema, 4),
    url,
  }));
  try {
    return await soak(shop, warehouse, broker, settings);
  } finally {
    await Promise.all([shop.close(), warehouse.close()]);
    await Promise.all([broker, ...databases].map((server) => server.stop()));
  }
}

async function soak(shop: Site, warehouse: Site, broker: Broker, { messages, seed }: Settings) {
  const started = performance.now();
  await shop.look('create table orders (id int primary key)');
  // With no unique key, so that a second effect would show.
  await warehouse.look('create table applied (id int)');
  await lastValueFrom(concat(new Outbox(shop.adapter).setup(), new Inbox(warehouse.adapter).setup()));
  await onChannel(broker, (channel) => channel.assertQueue(QUEUE));

  const relay = { role: 'relay', database: shop.url, broker: broker.url, queue: QUEUE } as const;
  const consumer = { ...relay, role: 'consumer', database: warehouse.url } as const;
  const crew = new Crew([relay, consumer, relay, consumer]);
  const waves = Math.ceil(messages / WAVE);
  const countIn = async (site: Site, what: string) => Number((await site.look(`select ${what}`))[0][0]);
  let restarts = 0;
  try {
    for (let wave = 0; wave < waves; wave++) {
      const [delay] = createHash('sha256').update(`${seed}/${wave}`).digest();
      const strike = async (): Promise<void> => {
        const { applied } = crew.counts;
        await until('an order is applied', async () => crew.counts.applied > applied);
        await sleep(delay / 8);
        crew[wave % 8 < 4 ? 'doom' : 'kill'](wave % 4);
        if (wave % RESTART_EVERY === 5) await broker.restart().then(() => restarts++);
      };
      await Promise.all([strike(), placeWave(shop, wave)]);
      // The next wave comes while this one is on its way, but the kills must not run ahead of the work.
      await until(
        'the warehouse catches up',
        async () => (await countIn(warehouse, 'count(*) from applied')) >= wave * WAVE,
      );
    }
    await until('the outbox is empty', async () => (await countIn(shop, 'count(*) from rxtx_outbox')) === 0);
  } finally {
    await crew.stop();
  }
  const duplicates = await emptyQueue(broker, consumer);

  const faults = [...crew.faults, ...(await audit(shop, warehouse, waves))];
  const { published, duplicate, 'relays killed': relays, 'consumers killed': consumers } = crew.counts;
  if (duplicate === 0) faults.push('No message came twice, so the inbox was not put to the test.');
  const figures = {
    committed: await countIn(shop, 'count(*) from orders'),
    'rolled back': waves * ROLLBACKS_IN_A_WAVE,
    published,
    applied: await countIn(warehouse, 'count(*) from applied'),
    'duplicates skipped': duplicate + duplicates,
    'relays killed': relays,
    'consumers killed': consumers,
    'broker crashes': restarts,
    seconds: (performance.now() - started) / 1000,
  };
  return { figures, faults };
}

const isRolledBack = (order: number): boolean => order % (WAVE / ROLLBACKS_IN_A_WAVE + 1) === 0;

async function placeWave({ adapter, run }: Site, wave: number): Promise<void> {
  const tm = new ReactiveTransactionManager(adapter);
  const outbox = new Outbox(adapter);
  const planned = new Error('A planned failure.');
  const place = (order: number): Promise<unknown> =>
    lastValueFrom(
      concat(
        run(`insert into orders values (${order})`),
        outbox.add({ topic: QUEUE, key: String(order % CUSTOMERS), payload: { order } }),
        isRolledBack(order) ? throwError(() => planned) : EMPTY,
      ).pipe(transactional(tm)),
    ).catch((error: unknown) => (error === planned ? undefined : Promise.reject(error)));
  const size = WAVE + ROLLBACKS_IN_A_WAVE;
  await lastValueFrom(range(wave * size, size).pipe(mergeMap(place, 4)));
}

/** Only a queue with no consumer shows what is unacknowledged. Gives how many duplicates were still in it. */
async function emptyQueue(broker: Broker, consumer: Crew['posts'][number]): Promise<number> {
  return onChannel(broker, async (channel) => {
    for (let duplicates = 0; ;) {
      await until('no consumer is left', async () => (await channel.checkQueue(QUEUE)).consumerCount === 0);
      const { messageCount } = await channel.checkQueue(QUEUE);
      if (messageCount === 0) return duplicates;
      const crew = new Crew([consumer]);
      const { counts } = crew;
      await until('the queue is worked off', async () => counts.applied + counts.duplicate >= messageCount)
        // The last acknowledgements follow their words. Any that are cut off make another round.
        .then(() => sleep(200))
        .finally(() => crew.stop());
      duplicates += counts.duplicate;
    }
  });
}

async function audit(shop: Site, warehouse: Site, waves: number): Promise<string[]> {
  const orders = new Set((await shop.look('select id from orders')).flat());
  const effects = new Map(
    (await warehouse.look('select id, count(*) from applied group by id')) as [number, unknown][],
  );
  const faults: string[] = [];
  for (let order = 0; order < waves * (WAVE + ROLLBACKS_IN_A_WAVE); order++) {
    const due = isRolledBack(order) ? 0 : 1;
    const [stored, applied] = [Number(orders.has(order)), Number(effects.get(order) ?? 0)];
    if (stored !== due || applied !== due)
      faults.push(`Order ${order} is stored ${stored} and applied ${applied} times, not ${due}.`);
  }
  return faults;
}

async function onChannel<T>(broker: Broker, work: (channel: Channel) => Promise<T>): Promise<T> {
  const connection = await connect(broker.url, { noDelay: true });
  return work(await connection.createChannel()).finally(() => connection.close());
}
