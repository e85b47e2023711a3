/** One contender, alone: an AsyncLocalStorage in use slows every promise in its process. */
import type { Profiler } from 'node:inspector';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import type { Contender, ContenderModule, OpenContender } from '../contenders/contender.js';
import type { WorkReport } from '../measure/audit.js';
import { POOL_SIZE, type WorkloadId, WORKLOADS } from '../workloads/catalogue.js';
import { orderFor } from '../workloads/orders.js';
import { serve } from './child.js';

interface OpenRequest extends Pick<Contender, 'kind' | 'module' | 'opener' | 'options'> {
  readonly url: string;
  readonly accounts: number;
}

export interface TurnRequest {
  readonly workload: WorkloadId;
  readonly concurrency: number;
  readonly seconds: number;
}

export interface Turn extends WorkReport {
  readonly elapsedMs: number;
  readonly cpuMicros: number;
  readonly latencies: number[];
}

export interface ProfiledTurn extends WorkReport {
  readonly samples: Profiler.Profile;
}

export type ContenderMethods = typeof methods;

const MAX_LATENCIES = 50_000;
const LIBRARY = fileURLToPath(new URL('../../../../dist/', import.meta.url));

// The parent calls `open` first, which sets these two.
let contender: OpenContender;
let accounts: number;
let serial = 0;

const methods = { open, turn, profile, once, failHalfway };
serve(methods);

async function open(request: OpenRequest): Promise<void> {
  await contender?.close();
  const module: ContenderModule = await import(`../contenders/${request.module}.js`);
  contender = await module[request.opener ?? 'open']!(request.url, request.options ?? {});
  accounts = request.accounts;
  if (request.kind !== 'ours' && isLibraryLoaded()) throw new Error('it has loaded a part of our library');
}

/** A rival must not pay for our AsyncLocalStorage, or for our wrapper on `subscribe`. */
function isLibraryLoaded(): boolean {
  return Object.keys(createRequire(import.meta.url).cache).some((file) => file.startsWith(LIBRARY));
}

/** Keeps `concurrency` transactions going for about `seconds`, and waits for the last. */
async function turn({ workload, concurrency, seconds }: TurnRequest): Promise<Turn> {
  const run = contender.workloads[workload]!;
  const { accepts } = WORKLOADS[workload];
  const wave = Math.min(concurrency, POOL_SIZE);
  const latencies: number[] = [];
  let transactions = 0;

  const cpuBefore = process.cpuUsage();
  const start = performance.now();
  const deadline = start + seconds * 1000;
  // A turn ends on a whole wave, so that a short one is not marked down for a half-idle pool.
  const goesOn = (now: number) => now < deadline || transactions <= concurrency || transactions % wave !== 0;

  async function drive(lane: number): Promise<void> {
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

/** A turn under V8's sampling profiler. */
async function profile(request: TurnRequest): Promise<ProfiledTurn> {
  const { Session } = await import('node:inspector/promises');
  const session = new Session();
  session.connect();
  try {
    await session.post('Profiler.enable');
    await session.post('Profiler.start');
    const { transactions } = await turn(request);
    return { transactions, samples: (await session.post('Profiler.stop')).profile };
  } finally {
    session.disconnect();
  }
}

async function once({ workload }: Pick<TurnRequest, 'workload'>): Promise<WorkReport> {
  await contender.workloads[workload]!(orderFor(0, serial++, accounts));
  return { transactions: 1 };
}

/** A transfer whose second update the database refuses, unless the contender has another way to fail. */
async function failHalfway(): Promise<WorkReport> {
  if (contender.abandonTransfer) {
    await contender.abandonTransfer(orderFor(0, 0, accounts));
    return { transactions: 0 };
  }
  const order = { ...orderFor(0, 0, accounts), credit: null as unknown as number };
  const failed = await contender.workloads.transfer(order).then(
    () => false,
    () => true,
  );
  if (!failed) throw new Error('a transfer that cannot succeed reported no error');
  return { transactions: 0 };
}
