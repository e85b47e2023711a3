import type { Cell } from '../plan.js';
import type { Turn } from '../processes/contender.js';
import type { Progress } from '../progress.js';
import type { Entrant } from './entrant.js';
import { nextRound, shuffled, type Standing } from './rounds.js';
import { type Estimate, marginOf, median, ratioByRound, quantile, type Rates, sum } from './statistics.js';

/** One contender's figures in one cell. */
export interface ContenderResult {
  readonly ratio: Estimate;
  readonly perSecond: number;
  readonly p50Ms: number;
  readonly p99Ms: number;
  readonly cpuMicros: number;
  readonly transactions: number;
  readonly rates: Rates;
}

export interface CellResult extends Cell {
  /** By the contender's id. Those that do not have the workload are absent. */
  readonly results: Readonly<Record<string, ContenderResult>>;
}

/** An entrant's turns in one cell. */
class Series implements Standing {
  readonly entrant: Entrant;
  readonly #baseline: Series;
  readonly #turns: Turn[] = [];
  readonly #rates: Record<number, number> = {};

  constructor(entrant: Entrant, baseline?: Series) {
    this.entrant = entrant;
    this.#baseline = baseline ?? this;
  }

  get turns(): number {
    return this.#turns.length;
  }

  get margin(): number {
    return marginOf(this.#ratio());
  }

  async takeTurn(cell: Cell, round: number): Promise<void> {
    const turn = await this.entrant.turn(cell);
    this.#turns.push(turn);
    this.#rates[round] = (turn.transactions / turn.elapsedMs) * 1000;
  }

  summarise(): ContenderResult {
    const latencies = this.#turns.flatMap((turn) => turn.latencies);
    return {
      ratio: this.#ratio(),
      perSecond: median(Object.values(this.#rates)),
      p50Ms: quantile(latencies, 0.5),
      p99Ms: quantile(latencies, 0.99),
      cpuMicros: median(this.#turns.map((turn) => turn.cpuMicros / turn.transactions)),
      transactions: sum(this.#turns.map((turn) => turn.transactions)),
      rates: this.#rates,
    };
  }

  #ratio(): Estimate {
    return ratioByRound(this.#rates, this.#baseline.#rates);
  }
}

/** Compares each entrant with the first, which has a turn in every round. */
export async function measureCell(
  cell: Cell,
  [first, ...others]: readonly Entrant[],
  progress: Progress,
): Promise<CellResult> {
  const baseline = new Series(first);
  const rivals = others.map((entrant) => new Series(entrant, baseline));
  const start = performance.now();
  for (let round = 0; ; round++) {
    const chosen = nextRound(rivals, cell, (performance.now() - start) / 1000);
    if (chosen.length === 0) break;
    progress.show(`${cell.workload}, ${cell.link}, concurrency ${cell.concurrency}, round ${round + 1}`);
    for (const series of shuffled([baseline, ...chosen])) await series.takeTurn(cell, round);
  }
  progress.advance();

  const results = [baseline, ...rivals].map((series) => [series.entrant.contender.id, series.summarise()]);
  return { ...cell, results: Object.fromEntries(results) };
}
