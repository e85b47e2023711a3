export type MicroId = 'overhead' | 'concatenated' | 'merged' | 'merged-control' | 'queued' | 'waiting';

/** Each is timed up to `repeats` times at each of its `sizes`, which count its `unit`. */
export interface MicroBenchmark {
  readonly title: string;
  readonly unit: 'transaction' | 'statement';
  readonly sizes: readonly number[];
  readonly repeats: number;
}

export const MICRO_BENCHMARKS: Record<MicroId, MicroBenchmark> = {
  overhead: {
    title: 'Three-statement transactions, one after another',
    unit: 'transaction',
    sizes: [5_000],
    repeats: 11,
  },
  concatenated: {
    title: 'Statements in one transaction, one after another',
    unit: 'statement',
    sizes: [10_000, 100_000],
    repeats: 3,
  },
  merged: {
    title: 'Statements in one transaction, merged at once',
    unit: 'statement',
    sizes: [10_000, 100_000],
    repeats: 3,
  },
  // RxJS drops each finished inner subscription from an array, which is quadratic with or without us.
  'merged-control': {
    title: 'The same merge in RxJS alone, without the library',
    unit: 'statement',
    sizes: [10_000, 100_000],
    repeats: 3,
  },
  queued: {
    title: 'Statements in one transaction, all at once by Promise.all',
    unit: 'statement',
    sizes: [10_000, 100_000],
    repeats: 3,
  },
  waiting: {
    title: 'Transactions waiting for a connection',
    unit: 'transaction',
    // The first size fits in the young generation. The third shows what happens once that step is past.
    sizes: [1_000, 10_000, 40_000],
    repeats: 5,
  },
};

export const MICRO_IDS = Object.keys(MICRO_BENCHMARKS) as MicroId[];
