/** A median, and the bounds of its confidence interval. */
export interface Spread {
  readonly median: number;
  readonly low: number;
  readonly high: number;
}

const ascending = (values: Iterable<number>) => Float64Array.from(values).sort();

export const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

export function quantile(values: Iterable<number>, fraction: number): number {
  const sorted = ascending(values);
  const position = (sorted.length - 1) * fraction;
  const below = sorted[Math.floor(position)];
  return below + (sorted[Math.ceil(position)] - below) * (position % 1);
}

export const median = (values: Iterable<number>): number => quantile(values, 0.5);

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

/** Compares round by round, so that a slow spell of the machine weighs on both sides. */
export const pairedRatio = (rates: readonly number[], others: readonly number[]): Spread =>
  medianWithSpread(rates.map((rate, round) => rate / others[round]));
