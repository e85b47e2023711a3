/** A three-operator subscription outside any transaction. Each turn is a process, since the wrapper cannot be taken off. */
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { filter, map, of, take } from 'rxjs';
import { ReactiveTransactionManager } from 'rxjs-transactional';
import { RecordingAdapter } from 'rxjs-transactional/testing';
import { median } from './median';

const SUBSCRIPTIONS = 100_000;
const REPEATS = 9;

export function compareSubscriptions(rounds: number): void {
  const turn = (mode: string): number =>
    Number(execFileSync(process.execPath, [...process.execArgv, __filename, mode], { encoding: 'utf8' }));
  const pairs = Array.from({ length: rounds }, () => [turn('plain'), turn('wrapped')]);
  const added = pairs.map(([plain, wrapped]) => wrapped - plain);
  const show = (micros: number): string => `${micros.toFixed(2)} µs`;
  console.log(
    `A subscription takes ${show(median(pairs.map(([plain]) => plain)))}. The wrapper adds ${show(median(added))} ` +
      `(${show(Math.min(...added))} to ${show(Math.max(...added))} over ${rounds} pairs of processes).`,
  );
}

async function timeSubscription(adoptSubscriptions: boolean): Promise<number> {
  // As in a service, a transaction has run, which switches AsyncLocalStorage on.
  await new ReactiveTransactionManager(new RecordingAdapter(), { adoptSubscriptions }).run(() => undefined);
  const chain$ = of(1).pipe(
    map((value) => value + 1),
    filter((value) => value > 0),
    take(1),
  );
  const times = Array.from({ length: REPEATS }, () => {
    let sum = 0;
    const start = performance.now();
    for (let done = 0; done < SUBSCRIPTIONS; done++) chain$.subscribe((value) => (sum += value));
    assert.equal(sum, 2 * SUBSCRIPTIONS);
    return ((performance.now() - start) * 1000) / SUBSCRIPTIONS;
  });
  return median(times);
}

if (require.main === module)
  void timeSubscription(process.argv[2] === 'wrapped').then((micros) => console.log(String(micros)));
