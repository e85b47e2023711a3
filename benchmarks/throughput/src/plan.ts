import { CONTENDERS } from './contenders/catalogue.js';
import type { Contender } from './contenders/contender.js';
import { DATABASE_IDS, type DatabaseId, DATABASES } from './databases/catalogue.js';
import type { Database } from './databases/database.js';
import { type Flags, UsageError } from './flags.js';
import { MICRO_BENCHMARKS, MICRO_IDS, type MicroBenchmark, type MicroId } from './micro/catalogue.js';
import type { WorkloadId } from './workloads/catalogue.js';

export const LINKS = { loopback: 'loopback', '2ms': '2 ms' };

export type Link = keyof typeof LINKS;

/** A cell is one workload, on one link, at one concurrency. */
export interface CellKey {
  readonly workload: WorkloadId;
  readonly link: Link;
  readonly concurrency: number;
}

interface Rounds {
  readonly rounds: number;
  /** The length of each contender's turn in a round. */
  readonly seconds: number;
}

export interface Cell extends CellKey, Rounds {
  readonly headline: boolean;
}

export interface DatabasePlan {
  readonly id: DatabaseId;
  readonly warmUp: number;
  readonly contenders: readonly Contender[];
  readonly cells: readonly Cell[];
}

export interface MicroPlan extends MicroBenchmark {
  readonly id: MicroId;
}

interface Pace {
  readonly warmUp: number;
  readonly headline: Rounds;
  readonly other: Rounds;
}

const CONCURRENCIES = [1, 8, 64];
const FILTERS = ['database', 'only', 'workload', 'link', 'concurrency'] as const;

/** Over 400 pairs of cell and contender share five minutes, so only the headline cells get much of it. */
const PACES: Record<'full' | 'filtered' | 'smoke', Pace> = {
  full: { warmUp: 3, headline: { rounds: 13, seconds: 0.12 }, other: { rounds: 3, seconds: 0.04 } },
  filtered: { warmUp: 6, headline: { rounds: 15, seconds: 0.3 }, other: { rounds: 5, seconds: 0.15 } },
  smoke: { warmUp: 0, headline: { rounds: 1, seconds: 0 }, other: { rounds: 1, seconds: 0 } },
};

/** The cells that a target names. */
const isHeadline = ({ workload, link, concurrency }: CellKey): boolean =>
  concurrency === 8 && (workload === 'transfer' || (workload === 'transfer-merged' && link === '2ms'));

/** What to run. */
export function planFor(flags: Flags): { databases: DatabasePlan[]; micro: MicroPlan[] } {
  const isFiltered = FILTERS.some((name) => flags[name]);
  const pace = PACES[flags.smoke ? 'smoke' : isFiltered ? 'filtered' : 'full'];
  const usual = DATABASE_IDS.filter((id) => flags.smoke || !DATABASES[id].isOnRequest);
  const ids = flags.micro && !isFiltered ? [] : (flags.database ?? usual);

  const databases = ids
    .filter((id) => !flags.only || CONTENDERS[id].some((contender) => flags.only?.includes(contender.id)))
    .map((id) => ({
      id,
      warmUp: flags['warm-up'] ?? pace.warmUp,
      contenders: CONTENDERS[id].filter(({ id }, index) => index === 0 || (flags.only?.includes(id) ?? true)),
      cells: cellsOf(DATABASES[id], flags, pace),
    }))
    .filter(({ cells }) => cells.length > 0);
  if (isFiltered && databases.length === 0) {
    throw new UsageError(
      'The filters leave nothing to run: no chosen database has those contenders and workloads.',
    );
  }
  return { databases, micro: microOf(flags.micro ?? (isFiltered ? [] : ['all']), flags.smoke) };
}

function cellsOf(database: Database, flags: Flags, pace: Pace): Cell[] {
  const cells: Cell[] = [];
  for (const workload of database.workloads.filter((id) => flags.workload?.includes(id) ?? true)) {
    for (const link of flags.link ?? (Object.keys(LINKS) as Link[])) {
      for (const concurrency of concurrenciesOf(workload, flags)) {
        const headline = isHeadline({ workload, link, concurrency });
        const { rounds, seconds } = { ...(headline ? pace.headline : pace.other), ...flags };
        cells.push({ workload, link, concurrency, headline, rounds, seconds });
      }
    }
  }
  // The headline cells go last, when the code is warmest.
  return cells.sort((a, b) => Number(a.headline) - Number(b.headline));
}

function concurrenciesOf(workload: WorkloadId, { concurrency, smoke }: Flags): number[] {
  return concurrency ?? (smoke || workload === 'transfer-merged' ? [8] : CONCURRENCIES);
}

function microOf(ids: readonly (MicroId | 'all')[], isSmoke = false): MicroPlan[] {
  return MICRO_IDS.filter((id) => ids.includes(id) || ids.includes('all')).map((id) => ({
    id,
    ...MICRO_BENCHMARKS[id],
    ...(isSmoke && { sizes: MICRO_BENCHMARKS[id].sizes.map((size) => size / 100), repeats: 1 }),
  }));
}
