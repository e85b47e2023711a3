/** One micro-benchmark, on a heap and a JIT of its own. */
import assert from 'node:assert/strict';
import { concat, count, defer, lastValueFrom, mergeMap, type Observable, range, repeat } from 'rxjs';
import { ReactiveTransactionManager } from '../../../../dist/index.js';
import type { MicroId } from '../micro/catalogue.js';
import { NoOpAdapter } from '../micro/no-op-adapter.js';
import { POOL_SIZE } from '../workloads/catalogue.js';
import { commit } from '../workloads/with-observables.js';
import { serve } from './child.js';

/** How much work the adapter must have seen. */
interface Work {
  readonly transactions: number;
  readonly statements: number;
}

type Scenario = (db: NoOpAdapter, tm: ReactiveTransactionManager, size: number) => Promise<Work>;

export type MicroBenchmarkMethods = typeof methods;

async function inOneTransaction(
  tm: ReactiveTransactionManager,
  statements$: Observable<unknown>,
  size: number,
): Promise<Work> {
  await commit(tm, statements$.pipe(count()));
  return { transactions: 1, statements: size };
}

const SCENARIOS: Record<MicroId, Scenario> = {
  async overhead(db, tm, size) {
    for (let done = 0; done < size; done++) await commit(tm, concat(db.query(), db.query(), db.query()));
    return { transactions: size, statements: 3 * size };
  },
  // Not range() and concatMap(), whose buffer RxJS drains in quadratic time.
  concatenated: (db, tm, size) => inOneTransaction(tm, defer(() => db.query()).pipe(repeat(size)), size),
  merged: (db, tm, size) => inOneTransaction(tm, range(size).pipe(mergeMap(() => db.query())), size),
  async 'merged-control'(db, tm, size) {
    const connection = await db.connect();
    const statements$ = range(size).pipe(mergeMap(() => connection.query()));
    await lastValueFrom(statements$.pipe(count()));
    return { transactions: 0, statements: size };
  },
  async queued(db, tm, size) {
    await tm.run(() => Promise.all(Array.from({ length: size }, () => lastValueFrom(db.query()))));
    return { transactions: 1, statements: size };
  },
  async waiting(db, tm, size) {
    const transactions = size + POOL_SIZE;
    await Promise.all(Array.from({ length: transactions }, () => commit(tm, db.query())));
    assert.equal(db.mostWaiting, size, `Only ${db.mostWaiting} of ${size} transactions waited at once.`);
    return { transactions, statements: transactions };
  },
};

const methods = {
  async time({ id, size }: { id: MicroId; size: number }): Promise<number> {
    const db = new NoOpAdapter(POOL_SIZE);
    const tm = new ReactiveTransactionManager(db);
    const start = performance.now();
    const { transactions, statements } = await SCENARIOS[id](db, tm, size);
    const elapsedMs = performance.now() - start;
    assert.deepEqual(db.counts, { begins: transactions, statements, commits: transactions });
    return elapsedMs;
  },
};
serve(methods);
