/** `npm run bench:jms -- [--smoke]`: commits a second beside ActiveMQ's own Java client, under XA, and the heap. */
import { parseArgs } from 'node:util';
import { Pool } from 'pg';
import { ActiveMqAdapter } from 'rxjs-transactional/activemq';
import { activemqIsMissing, startActivemq } from '../../throwaway-servers/activemq';
import { type JavaClient, startJavaClient } from '../../throwaway-servers/java-client';
import { postgresIsMissing, startPostgres } from '../../throwaway-servers/postgres';
import { eachDatabase } from '../each-database';
import { medianWithSpread, pairedRatio, type Spread } from '../throughput/src/measure/statistics';
import { type Contender, transacted, underXa } from './contenders';

const { smoke } = parseArgs({ options: { smoke: { type: 'boolean' } } }).values;

/** `turn` is the messages of one turn with one consumer. The run for the heap is also the warm-up of our side. */
const PLAN = smoke
  ? { heap: 500, warmUp: 100, rounds: 1, xaRounds: 1, turn: 50 }
  : { heap: 100_000, warmUp: 30_000, rounds: 15, xaRounds: 5, turn: 1_000 };

/** For each consumer. With Java's default of 1,000, the first consumers would take a turn's messages from the rest. */
const PREFETCH = 20;
const BODY_LENGTH = 200;
const MOST_HEAP_GROWTH = 1.1;

class Bench {
  readonly figures: Record<string, number> = {};
  readonly faults: string[] = [];

  constructor(readonly java: JavaClient) {}

  /** Fills a queue, has it forwarded, checks that each message arrived once, and gives the commits a second. */
  async turn(forward: Contender, consumers: number, count: number): Promise<number> {
    const bodyOf = (index: number) => String(index).padStart(BODY_LENGTH, '0');
    await this.java.send(
      'in',
      Array.from({ length: count }, (_, index) => bodyOf(index)),
    );
    const untimed = count / 10;
    const ms = await forward({ from: 'in', to: 'out', consumers, prefetch: PREFETCH, count, untimed });
    const copies = (await this.java.drain('out')).map(({ text }) => text).sort();
    const { length: left } = await this.java.drain('in');
    if (left > 0 || copies.length !== count || copies.some((text, index) => text !== bodyOf(index)))
      this.faults.push(
        `${count} messages did not give one copy each: ${copies.length} came, and ${left} are left.`,
      );
    return ((count - untimed) / ms) * 1000;
  }

  async measureHeap(ours: Contender): Promise<void> {
    const sizes: number[] = [];
    const sample = (commits: number): void => {
      if (commits % (PLAN.heap / 10) !== 0) return;
      globalThis.gc?.();
      sizes.push(process.memoryUsage().heapUsed / 1e6);
    };
    await this.turn((forwarding) => ours(forwarding, sample), 8, PLAN.heap);
    for (const tenths of [1, 5, 10])
      this.figures[`heap after ${(PLAN.heap / 10) * tenths} messages, MB`] = sizes[tenths - 1];
    if (!smoke && Math.max(...sizes) > sizes[0] * MOST_HEAP_GROWTH) this.faults.push('The heap has grown.');
  }

  /** They take turns, and the first of one round is the last of the next. */
  async compare(contenders: Record<'Java' | 'ours', Contender>, consumers: number): Promise<void> {
    const rates = { Java: [] as number[], ours: [] as number[] };
    const order: (keyof typeof rates)[] = ['Java', 'ours'];
    for (let round = 0; round <= PLAN.rounds; round++) {
      for (const name of order.reverse()) {
        const rate = await this.turn(contenders[name], consumers, turnOf(consumers));
        if (round > 0) rates[name].push(rate);
      }
    }
    for (const name of ['Java', 'ours'] as const)
      this.#note(`${consumers} at once, ${name}, commits per s`, medianWithSpread(rates[name]));
    this.#note(`${consumers} at once, ours as % of Java`, pairedRatio(rates.ours, rates.Java), 100);
  }

  async measureXa(xa: Contender, pool: Pool, consumers: number): Promise<void> {
    const rates: number[] = [];
    const count = turnOf(consumers);
    await pool.query('truncate booked');
    while (rates.length < PLAN.xaRounds) rates.push(await this.turn(xa, consumers, count));
    const { rowCount } = await pool.query('select from booked');
    if (rowCount !== rates.length * count)
      this.faults.push(`${rates.length * count} messages gave ${rowCount} rows.`);
    this.#note(`${consumers} at once, ours under XA, commits per s`, medianWithSpread(rates));
  }

  #note(name: string, { median, low, high }: Spread, scale = 1): void {
    this.figures[`${name} (${Math.round(low * scale)} to ${Math.round(high * scale)})`] = Math.round(
      median * scale,
    );
  }
}

const turnOf = (consumers: number): number => PLAN.turn * (consumers > 1 ? 2 : 1);

const KINDS = { activemq: { isMissing: activemqIsMissing ?? postgresIsMissing } };

void eachDatabase(KINDS, { only: 'activemq', timeout: 900_000 }, async () => {
  const started = performance.now();
  const optimised = !smoke;
  const [broker, database] = await Promise.all([startActivemq({ optimised }), startPostgres('fsync=on')]);
  const java = startJavaClient(broker.url, { optimised });
  const pool = new Pool({ connectionString: database.url });
  const mq = new ActiveMqAdapter({ url: broker.url });
  const bench = new Bench(java);
  try {
    const contenders = { Java: java.forward, ours: transacted(mq) };
    await bench.measureHeap(contenders.ours);
    await bench.turn(contenders.Java, 8, PLAN.warmUp);
    for (const consumers of [1, 8]) await bench.compare(contenders, consumers);
    const xa = await underXa(mq, pool);
    await bench.turn(xa, 8, PLAN.warmUp / 5);
    for (const consumers of [1, 8]) await bench.measureXa(xa, pool, consumers);
  } finally {
    await Promise.all([mq.close(), java.stop(), pool.end()]);
    await Promise.all([broker.stop(), database.stop()]);
  }
  return {
    figures: { ...bench.figures, seconds: (performance.now() - started) / 1000 },
    faults: bench.faults,
  };
});
