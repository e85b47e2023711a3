import type { MicroPlan } from '../plan.js';
import { Child } from '../processes/child.js';
import type { MicroBenchmarkMethods } from '../processes/micro-benchmark.js';
import type { Progress } from '../progress.js';
import { type Estimate, estimate } from './statistics.js';

export interface MicroResult extends Pick<MicroPlan, 'id' | 'title' | 'unit'> {
  readonly points: readonly {
    readonly size: number;
    readonly timesMs: readonly number[];
    readonly microsEach: Estimate;
  }[];
}

const WARM_UPS = 4;
/** After this long no repeat is begun, so that a slow one cannot stretch the run. */
const BUDGET_MS = 4000;

export async function measureMicro(
  { id, title, unit, sizes, repeats }: MicroPlan,
  progress: Progress,
): Promise<MicroResult> {
  progress.enter('Micro-benchmarks');
  progress.show(id);
  const child = new Child<MicroBenchmarkMethods>(
    title,
    new URL('../processes/micro-benchmark.js', import.meta.url),
  );
  const times = sizes.map((): number[] => []);
  try {
    for (let done = 0; done < WARM_UPS; done++) await child.call('time', { id, size: sizes[0] });
    const deadline = performance.now() + BUDGET_MS;
    for (let done = 0; done < repeats && performance.now() < deadline; done++) {
      for (const [index, size] of sizes.entries()) times[index].push(await child.call('time', { id, size }));
    }
  } finally {
    await child.stop();
  }
  progress.advance();

  const points = sizes.map((size, index) => ({
    size,
    timesMs: times[index],
    microsEach: estimate(times[index].map((ms) => (ms * 1000) / size)),
  }));
  return { id, title, unit, points };
}
