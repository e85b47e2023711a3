/** One contender, alone: an AsyncLocalStorage in use slows every promise in its process. */
import { POOL_SIZE, WORKLOADS } from '../workloads/catalogue.mjs';
import { orderFor } from '../workloads/orders.mjs';
import { serve } from './child.mjs';

const MAX_LATENCIES = 50_000;

let contender, accounts;
let serial = 0;

serve({ open, turn, once, failHalfway });

async function open(request) {
  await contender?.close();
  const module = await import(`../contenders/${request.module}.mjs`);
  contender = await module.open(request.url, request.options ?? {});
  accounts = request.accounts;
}

/** Keeps `concurrency` transactions going for about `seconds`, and waits for the last. */
async function turn({ workload, concurrency, seconds }) {
  const run = contender.workloads[workload];
  const { accepts } = WORKLOADS[workload];
  const wave = Math.min(concurrency, POOL_SIZE);
  const latencies = [];
  let transactions = 0;

  const cpuBefore = process.cpuUsage();
  const start = performance.now();
  const deadline = start + seconds * 1000;
  // A turn ends on a whole wave, so that a short one is not marked down for a half-idle pool.
  const goesOn = (now) => now < deadline || transactions <= concurrency || transactions % wave !== 0;

  async function drive(lane) {
    for (let before = performance.now(); goesOn(before);) {
      // The first callers meet an empty queue, which flatters their latency.
      const isTypical = ++transactions > concurrency;
      const result = await run(orderFor(lane, serial++, accounts));
      if (accepts && !accepts(result)) throw new Error(`${workload} gave the wrong result, ${result}`);
      const after = performance.now();
      if (isTypical && latencies.length < MAX_LATENCIES) latencies.push(after - before);
      before = after;
    }
  }
  await Promise.all(Array.from({ length: concurrency }, (_, lane) => drive(lane)));

  const elapsedMs = performance.now() - start;
  const { user, system } = process.cpuUsage(cpuBefore);
  return { transactions, elapsedMs, cpuMicros: user + system, latencies };
}

async function once({ workload }) {
  await contender.workloads[workload](orderFor(0, serial++, accounts));
  return { transactions: 1 };
}

/** A transfer whose second update the database refuses. */
async function failHalfway() {
  const failed = await contender.workloads.transfer({ ...orderFor(0, 0, accounts), credit: null }).then(
    () => false,
    () => true,
  );
  if (!failed) throw new Error('a transfer that cannot succeed reported no error');
  return { transactions: 0 };
}
