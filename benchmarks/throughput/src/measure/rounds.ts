/** How long a cell goes on. */
export interface Limits {
  /** The turns that every contender gets, however long they take. */
  readonly minTurns: number;
  readonly maxTurns: number;
  /** The seconds that each contender adds to the cell's time. The noisier ones use more than their share. */
  readonly budget: number;
}

/** What is known so far of a contender other than the baseline. */
export interface Standing {
  readonly turns: number;
  readonly margin: number;
}

/** With the baseline's, a round has at most five turns, so that each is close in time to the one it is divided by. */
const ROUND_SIZE = 4;

/** Once all intervals are this narrow, the cell ends early. */
const NARROW_ENOUGH = 0.03;

/** Who meets the baseline in the next round: first those short of turns, then those with the widest intervals. */
export function nextRound<Entry extends Standing>(
  entries: readonly Entry[],
  { minTurns, maxTurns, budget }: Limits,
  elapsedSeconds: number,
): Entry[] {
  const open = shuffled(entries.filter(({ turns }) => turns < maxTurns));
  if (open.some(({ turns }) => turns < minTurns)) {
    return open.sort((a, b) => a.turns - b.turns).slice(0, ROUND_SIZE);
  }
  const isOverdue = elapsedSeconds >= budget * (entries.length + 1);
  if (isOverdue || open.every(({ margin }) => margin <= NARROW_ENOUGH)) return [];
  return open.sort((a, b) => b.margin - a.margin).slice(0, ROUND_SIZE);
}

export function shuffled<Item>(items: readonly Item[]): Item[] {
  const result: Item[] = [];
  for (const item of items) result.splice(Math.floor(Math.random() * (result.length + 1)), 0, item);
  return result;
}
