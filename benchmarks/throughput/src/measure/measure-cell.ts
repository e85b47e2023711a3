import type { Cell } from '../plan.js';
import type { Turn } from '../processes/contender.js';
import type { Progress } from '../progress.js';
import type { Entrant } from './entrant.js';
import { median, pairedRatio, quantile, type Spread, sum } from './statistics.js';

/** One contender's figures in one cell. */
interface ContenderResult {
  readonly ratio: Spread;
  readonly perSecond: number;
  readonly p50Ms: number;
  readonly p99Ms: number;
  readonly cpuMicros: number;
  readonly transactions: number;
  /** Transactions per second, in each round. */
  readonly rates: readonly number[];
}

export interface CellResult extends Cell {
  /** By the contender's id. */
  readonly results: Readonly<Record<string, ContenderResult>>;
}

/** Gives each entrant a turn in every round, and compares each with the first entrant. */
export async function measureCell(
  cell: Cell,
  entrants: readonly Entrant[],
  progress: Progress,
): Promise<CellResult> {
  const turns = entrants.map((): Turn[] => []);
  for (let round = 0; round < cell.rounds; round++) {
    progress.show(`${cell.workload}, ${cell.link}, concurrency ${cell.concurrency}`);
    // However few the rounds, the first place goes all the way round the entrants.
    const first = round * Math.max(1, Math.floor(entrants.length / cell.rounds));
    for (let place = 0; place < entrants.length; place++) {
      const index = (first + place) % entrants.length;
      turns[index].push(await entrants[index].turn(cell));
    }
    progress.advance();
  }

  const baseline = turns[0].map(rateOf);
  const results = entrants.map(
    ({ contender }, index) => [contender.id, summarise(turns[index], baseline)] as const,
  );
  return { ...cell, results: Object.fromEntries(results) };
}

const rateOf = ({ transactions, elapsedMs }: Turn): number => (transactions / elapsedMs) * 1000;

function summarise(turns: readonly Turn[], baseline: readonly number[]): ContenderResult {
  const rates = turns.map(rateOf);
  const latencies = turns.flatMap((turn) => turn.latencies);
  return {
    ratio: pairedRatio(rates, baseline),
    perSecond: median(rates),
    p50Ms: quantile(latencies, 0.5),
    p99Ms: quantile(latencies, 0.99),
    cpuMicros: median(turns.map((turn) => turn.cpuMicros / turn.transactions)),
    transactions: sum(turns.map((turn) => turn.transactions)),
    rates,
  };
}
