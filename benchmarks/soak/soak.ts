import { setTimeout as sleep } from 'node:timers/promises';
import { ReactiveTransactionManager } from 'rxjs-transactional';
import type { Database } from '../../throwaway-servers/server';
import { audit, createTables } from './audit';
import type { Bank, BankKind } from './banks';
import { planOf } from './plan';
import { surpriseOf, transfer, VERDICTS } from './transfer';

const POOL_SIZE = 8;
const WORKERS = 12;
const MAX_HEAP_GROWTH = 1.1;
/** Before this many, the heap is still filling with compiled code. */
const WARM_AFTER = 10_000;

export interface Settings {
  readonly transfers: number;
  readonly seed: string;
}

/** Runs the transfers on a fresh database. Returns the figures, and what is wrong. */
export async function soak(kind: BankKind, settings: Settings) {
  const database = await kind.start();
  const bank = kind.open(database.url, database.schema, POOL_SIZE);
  try {
    await createTables(bank);
    return await measure(database, bank, settings);
  } finally {
    await bank.close().finally(database.stop);
  }
}

async function measure(database: Database, bank: Bank, { transfers, seed }: Settings) {
  const counts = { retries: 0, kills: 0, restarts: 0, onError: 0 };
  const surprises = new Set<string | undefined>();
  const onError = (error: unknown): void => {
    counts.onError++;
    surprises.add(surpriseOf(error));
  };
  const tm = new ReactiveTransactionManager(bank.adapter, { onError });
  const counting: Bank = {
    ...bank,
    killOne: async (pick) => (await bank.killOne(pick)) && ++counts.kills > 0,
  };
  // Allocated up front, so that the record of the run does not count as growth.
  const verdicts = new Uint8Array(transfers);
  let next = 0;
  let restarting: Promise<unknown> | undefined;

  async function work(until: number): Promise<void> {
    while (next < until) {
      const id = next++;
      if (id === Math.floor(transfers / 2)) restarting = database.restart?.().then(() => counts.restarts++);
      const { verdict, attempts, surprise } = await transfer(counting, tm, planOf(seed, id));
      surprises.add(surprise);
      verdicts[id] = VERDICTS.indexOf(verdict);
      counts.retries += Math.max(attempts - 1, 0);
      // While the server is down, transfers fail as fast as they can be made, and would use the run up.
      if (verdict === 'refused' && restarting) await Promise.race([restarting, sleep(50)]);
      if (counts.restarts > 0) restarting = undefined;
    }
  }

  /** Runs up to a transfer, lets everything end, and gives the heap in MB. */
  async function heapAfter(until: number): Promise<number> {
    await Promise.all(Array.from({ length: WORKERS }, () => work(until)));
    await restarting;
    await tm.drain();
    await new Promise(setImmediate);
    globalThis.gc?.();
    return process.memoryUsage().heapUsed / 2 ** 20;
  }

  const started = performance.now();
  const earlyHeap = await heapAfter(Math.min(WARM_AFTER, Math.floor(transfers / 2)));
  const lateHeap = await heapAfter(transfers);
  const seconds = (performance.now() - started) / 1000;

  const faults = [...(await leaksOf(bank)), ...(await audit(bank, verdicts))];
  const told = Object.fromEntries(
    VERDICTS.map((name, index) => [name, verdicts.filter((v) => v === index).length]),
  );
  for (const surprise of surprises) if (surprise) faults.push(`Nothing explains this: ${surprise}`);
  if (told.unknown + told['left, unknown'] > counts.kills + counts.restarts * POOL_SIZE) {
    faults.push('More outcomes are unknown than connections were lost.');
  }
  if (counts.kills === 0 || (database.restart && counts.restarts === 0))
    faults.push('No connection was killed, or the server never restarted.');
  if (told.acknowledged < transfers / 2) faults.push('Fewer than half of the transfers went through.');
  if (transfers >= 2 * WARM_AFTER && lateHeap > earlyHeap * MAX_HEAP_GROWTH)
    faults.push('The heap grew by more than 10%.');

  const figures = {
    transfers,
    ...told,
    ...counts,
    'early heap, MB': earlyHeap,
    'final heap, MB': lateHeap,
    seconds,
  };
  return { figures, faults };
}

async function leaksOf(bank: Bank): Promise<string[]> {
  const leaks = bank.outstanding() > 0 ? [`${bank.outstanding()} connections are out or waited for.`] : [];
  // A destroyed connection stays on the server until its statement ends.
  const deadline = Date.now() + 10_000;
  while ((await bank.inTransaction()) > 0) {
    if (Date.now() > deadline) return [...leaks, 'The server has a transaction open.'];
    await sleep(200);
  }
  return leaks;
}
