import { CONTENDERS } from './contenders/catalogue.js';
import type { Contender } from './contenders/contender.js';
import {
  ORM_DATABASE_IDS,
  ORM_IDS,
  type OrmDatabaseId,
  type OrmId,
  ORMS,
} from './contenders/orms/catalogue.js';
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

/** Contenders that take turns with each other. The first is the baseline. */
export interface Contest {
  readonly warmUp: number;
  /** The warm-up after the contenders have been opened anew on the proxy. */
  readonly secondWarmUp?: number;
  readonly contenders: readonly Contender[];
  readonly cells: readonly Cell[];
}

export interface DatabasePlan extends Contest {
  readonly id: DatabaseId;
}

/** The ORMs on one database. Each has a contest of its own. */
export interface OrmsPlan {
  readonly id: OrmDatabaseId;
  readonly contests: readonly (Contest & { readonly orm: OrmId })[];
}

export interface Plan {
  readonly databases: readonly DatabasePlan[];
  readonly orms: readonly OrmsPlan[];
  readonly micro: readonly MicroPlan[];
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

/** 32 contenders share eight minutes. Loopback is the noisier link, so it gets more of them. */
const ORM_PACE: { readonly warmUp: number } & Record<Link, Rounds> = {
  warmUp: 4.2,
  loopback: { rounds: 25, seconds: 0.16 },
  '2ms': { rounds: 11, seconds: 0.2 },
};

/** The cells that a target names. */
const isHeadline = ({ workload, link, concurrency }: CellKey): boolean =>
  concurrency === 8 && (workload === 'transfer' || (workload === 'transfer-merged' && link === '2ms'));

/** What to run. */
export function planFor(flags: Flags): Plan {
  if (flags.orm)
    return { databases: [], orms: ormsOf(flags.orm, flags), micro: microOf(flags.micro ?? [], flags.smoke) };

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
  return {
    databases,
    orms: flags.smoke && !isFiltered && !flags.micro ? ormsOf(['all'], flags) : [],
    micro: microOf(flags.micro ?? (isFiltered ? [] : ['all']), flags.smoke),
  };
}

function ormsOf(ids: readonly (OrmId | 'all')[], flags: Flags): OrmsPlan[] {
  if (flags.only || flags.workload) {
    throw new UsageError(
      '--orm has its own contenders and workload, so it takes neither --only nor --workload.',
    );
  }
  const databases = ORM_DATABASE_IDS.filter((id) => flags.database?.includes(id) ?? true);
  if (flags.database && databases.length < flags.database.length) {
    throw new UsageError(`With --orm, --database takes only ${ORM_DATABASE_IDS.join(' and ')}.`);
  }

  const warmUp = flags['warm-up'] ?? (flags.smoke ? PACES.smoke : ORM_PACE).warmUp;
  const cells = linksOf(flags).flatMap((link) =>
    (flags.concurrency ?? [8]).map((concurrency): Cell => {
      const key = { workload: 'transfer', link, concurrency } as const;
      const { rounds, seconds } = { ...(flags.smoke ? PACES.smoke.headline : ORM_PACE[link]), ...flags };
      return { ...key, headline: isHeadline(key), rounds, seconds };
    }),
  );
  const contests = ORM_IDS.filter((orm) => ids.includes(orm) || ids.includes('all')).map((orm) => ({
    orm,
    warmUp,
    // A new instance of an ORM has empty caches, and generates its code again.
    secondWarmUp: warmUp / 6,
    contenders: ORMS[orm].contenders,
    cells,
  }));
  return databases.map((id) => ({ id, contests }));
}

const linksOf = (flags: Flags): Link[] => flags.link ?? (Object.keys(LINKS) as Link[]);

function cellsOf(database: Database, flags: Flags, pace: Pace): Cell[] {
  const cells: Cell[] = [];
  for (const workload of database.workloads.filter((id) => flags.workload?.includes(id) ?? true)) {
    for (const link of linksOf(flags)) {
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
