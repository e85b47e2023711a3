/** A figure, and the bounds of its 95% confidence interval. From a single sample, all three are the same. */
export interface Estimate {
  readonly value: number;
  readonly low: number;
  readonly high: number;
}

/** Transactions per second, by the number of the round. A contender is not in every round. */
export type Rates = Readonly<Record<number, number>>;

/** A figure whose interval reaches further from it than this is marked. */
export const MAX_MARGIN = 0.1;

/** The share of samples that is set aside at each end, so that a stall of the machine does not move a figure. */
const TRIMMED = 0.1;

/** A cell stops giving turns to those whose intervals are narrow, and some are narrow by luck. This makes up for it. */
const WIDENING = 1.05;

const ascending = (values: Iterable<number>) => Float64Array.from(values).sort();

export const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

export function quantile(values: Iterable<number>, fraction: number): number {
  const sorted = ascending(values);
  const position = (sorted.length - 1) * fraction;
  const below = sorted[Math.floor(position)];
  return below + (sorted[Math.ceil(position)] - below) * (position % 1);
}

export const median = (values: Iterable<number>): number => quantile(values, 0.5);

/** The trimmed geometric mean. Its interval is Student's, with the winsorized variance that trimming calls for. */
export function estimate(samples: readonly number[]): Estimate {
  const logs = [...ascending(samples.map(Math.log))];
  const cut = Math.floor(logs.length * TRIMMED);
  const kept = logs.slice(cut, logs.length - cut);
  const centre = sum(kept) / kept.length;

  const winsorized = logs.map((log) => Math.min(Math.max(log, kept[0]), kept.at(-1)!));
  const mean = sum(winsorized) / logs.length;
  const squares = sum(winsorized.map((log) => (log - mean) ** 2));
  const freedom = kept.length - 1;
  const reach =
    freedom === 0 ? 0 : WIDENING * studentT(freedom) * Math.sqrt(squares / (kept.length * freedom));
  return { value: Math.exp(centre), low: Math.exp(centre - reach), high: Math.exp(centre + reach) };
}

/** The 97.5th percentile. Beyond the listed values, the series is within 0.2% of it. */
function studentT(freedom: number): number {
  const listed = [12.706, 4.303, 3.182, 2.776, 2.571];
  return listed[freedom - 1] ?? 1.96 + 2.372 / freedom + 2.823 / freedom ** 2 + 2.556 / freedom ** 3;
}

/** Compares round by round, so that a slow spell of the machine weighs on both sides. */
export function ratioByRound(rates: Rates, others: Rates): Estimate {
  const shared = Object.keys(rates).map(Number);
  return estimate(shared.filter((round) => round in others).map((round) => rates[round] / others[round]));
}

/** How far the interval reaches, as a share of the figure. A single sample says nothing of that. */
export const marginOf = ({ value, low, high }: Estimate): number =>
  low < high ? high / value - 1 : Infinity;

/** A median, and the bounds of its confidence interval. */
export interface Spread {
  readonly median: number;
  readonly low: number;
  readonly high: number;
}

/**
 * The median, and its 95% confidence interval by the sign test, which assumes no distribution.
 * With fewer than nine values, that is their whole range.
 */
export function medianWithSpread(values: readonly number[]): Spread {
  const sorted = ascending(values);
  const { length } = sorted;
  let trimmed = 0;
  let chance = length / 2 ** length;
  for (let tail = 1 / 2 ** length + chance; tail <= 0.025; tail += chance) {
    trimmed++;
    chance *= (length - trimmed) / (trimmed + 1);
  }
  return { median: median(sorted), low: sorted[trimmed], high: sorted[length - 1 - trimmed] };
}

/** The median ratio of two series in which each has had a turn in every round. */
export const pairedRatio = (rates: readonly number[], others: readonly number[]): Spread =>
  medianWithSpread(rates.map((rate, round) => rate / others[round]));
