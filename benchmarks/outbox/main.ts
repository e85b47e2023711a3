/** `npm run bench:outbox -- [--only postgresql] [--smoke]`: how fast a relay drains, and how soon it delivers. */
import { parseArgs } from 'node:util';
import { eachDatabase } from '../each-database';
import { SQL_DATABASES } from '../sql-databases';
import { median, quantile } from '../throughput/src/measure/statistics';
import { drainRates, SHAPES } from './drain';
import { latencies } from './latency';

const { only, smoke } = parseArgs({
  options: { only: { type: 'string' }, smoke: { type: 'boolean' } },
}).values;

const PLAN = smoke ? { backlog: 100, rounds: 1, commits: 5 } : { backlog: 10_000, rounds: 5, commits: 200 };

const RELAYS = {
  'same process': { isApart: false },
  'another process': { isApart: true },
  'another, polling at 200 ms': { isApart: true, pollInterval: 200 },
};

void eachDatabase(SQL_DATABASES, { only, timeout: 900_000 }, async (kind) => {
  const { url, stop } = await kind.start(...kind.durably);
  const figures: Record<string, number> = {};
  const faults: string[] = [];
  try {
    for (const [shape, keyOf] of Object.entries(SHAPES)) {
      const { small, large } = await drainRates(url, keyOf, PLAN, faults);
      figures[`${shape}, ${PLAN.backlog} waiting, per s`] = Math.round(median(small));
      figures[`${shape}, ${PLAN.backlog * 10} waiting, per s`] = Math.round(median(large));
    }
    for (const [where, relay] of Object.entries(RELAYS)) {
      const samples = await latencies(url, PLAN.commits, relay);
      figures[`commit to handler, ${where}, p50 ms`] = median(samples);
      figures[`commit to handler, ${where}, p99 ms`] = quantile(samples, 0.99);
    }
  } finally {
    await stop();
  }
  return { figures, faults };
});
