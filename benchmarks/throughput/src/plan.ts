import { CONTENDERS } from './contenders/catalogue.js';
import { type Contender, hasWorkload } from './contenders/contender.js';
import {
  ORM_DATABASE_IDS,
  ORM_IDS,
  type OrmDatabaseId,
  type OrmId,
  ORMS,
} from './contenders/orms/catalogue.js';
import { DATABASE_IDS, type DatabaseId, DATABASES } from './databases/catalogue.js';
import { type Flags, UsageError } from './flags.js';
import type { Limits } from './measure/rounds.js';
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

export interface Cell extends CellKey, Limits {
  /** The length of a turn. */
  readonly seconds: number;
}

/** Contenders that take turns with each other. The first is the baseline. */
export interface Contest {
  readonly warmUp: number;
  readonly isProfiled?: boolean;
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

/** The concurrency that the targets and the chart are for. */
export const USUAL_CONCURRENCY = 8;

const USUAL_WORKLOADS: readonly WorkloadId[] = ['transfer', 'withdrawal'];
const FILTERS = ['database', 'only', 'workload', 'link', 'concurrency'] as const;

/**
 * A run with no flags has 23 contenders to warm up, and 37 budgets on each link. That is at most six and a half
 * minutes, and must stay under eight with the build and the servers' start.
 */
const WARM_UP = 3;
const PACES: Record<Link, Omit<Cell, keyof CellKey>> = {
  loopback: { seconds: 0.1, minTurns: 20, maxTurns: 200, budget: 4.8 },
  '2ms': { seconds: 0.1, minTurns: 20, maxTurns: 200, budget: 3.6 },
};
const SMOKE_PACE = { seconds: 0, minTurns: 1, maxTurns: 1, budget: 0 };

/** An ORM has more code to compile. */
const ORM_WARM_UP = 4.2;

/** What to run. */
export function planFor(flags: Flags): Plan {
  const micro = microOf(flags.micro ?? [], flags.smoke);
  if (flags.orm) return { databases: [], orms: ormsOf(flags.orm, flags), micro };

  const isFiltered = FILTERS.some((name) => flags[name]);
  if (flags.micro && !isFiltered) return { databases: [], orms: [], micro };

  const ids = flags.database ?? DATABASE_IDS.filter((id) => flags.smoke || !DATABASES[id].isOnRequest);
  const databases = ids.map((id) => databaseOf(id, flags)).filter(({ cells }) => cells.length > 0);
  if (databases.length === 0) {
    throw new UsageError(
      'The filters leave nothing to run: no chosen database has those contenders and workloads.',
    );
  }
  return flags.smoke && !isFiltered
    ? { databases, orms: ormsOf(['all'], flags), micro: microOf(['all'], true) }
    : { databases, orms: [], micro };
}

function databaseOf(id: DatabaseId, flags: Flags): DatabasePlan {
  const [baseline, ...others] = CONTENDERS[id];
  const chosen = others.filter(
    (contender) => flags.only?.includes(contender.id) ?? (flags.smoke || !contender.isOnRequest),
  );
  const workloads = DATABASES[id].workloads
    .filter(
      (workload) => flags.workload?.includes(workload) ?? (flags.smoke || USUAL_WORKLOADS.includes(workload)),
    )
    .filter((workload) => chosen.some((contender) => hasWorkload(contender, workload)));
  const rivals = chosen.filter((contender) => workloads.some((workload) => hasWorkload(contender, workload)));
  return { id, ...contestOf([baseline, ...rivals], workloads, WARM_UP, flags) };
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

  const contests = ORM_IDS.filter((orm) => ids.includes(orm) || ids.includes('all')).map((orm) => ({
    orm,
    ...contestOf(ORMS[orm].contenders, ['transfer'], ORM_WARM_UP, flags),
  }));
  return databases.map((id) => ({ id, contests }));
}

function contestOf(
  contenders: readonly Contender[],
  workloads: readonly WorkloadId[],
  warmUp: number,
  flags: Flags,
): Contest {
  // The transfer, which the catalogues list first, goes last, when the code is warmest.
  const cells = workloads.toReversed().flatMap((workload) =>
    linksOf(workload, flags).flatMap((link) =>
      (flags.concurrency ?? [USUAL_CONCURRENCY]).map((concurrency) => ({
        workload,
        link,
        concurrency,
        ...paceOf(link, flags),
      })),
    ),
  );
  return {
    warmUp: flags['warm-up'] ?? (flags.smoke ? 0 : warmUp),
    isProfiled: flags.profile,
    contenders,
    cells,
  };
}

/** The transfer is enough to show in a smoke run that a contender works through the proxy. */
const linksOf = (workload: WorkloadId, { link, smoke }: Flags): Link[] =>
  link ?? (smoke && workload !== 'transfer' ? ['loopback'] : ['loopback', '2ms']);

function paceOf(link: Link, { smoke, seconds, rounds, budget }: Flags): Omit<Cell, keyof CellKey> {
  const pace = smoke ? SMOKE_PACE : PACES[link];
  return {
    seconds: seconds ?? pace.seconds,
    minTurns: rounds ?? pace.minTurns,
    maxTurns: rounds ?? pace.maxTurns,
    budget: budget ?? pace.budget,
  };
}

function microOf(ids: readonly (MicroId | 'all')[], isSmoke = false): MicroPlan[] {
  return MICRO_IDS.filter((id) => ids.includes(id) || ids.includes('all')).map((id) => ({
    id,
    ...MICRO_BENCHMARKS[id],
    ...(isSmoke && { sizes: MICRO_BENCHMARKS[id].sizes.map((size) => size / 100), repeats: 1 }),
  }));
}
