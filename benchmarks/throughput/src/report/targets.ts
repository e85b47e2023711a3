import { CONTENDERS } from '../contenders/catalogue.js';
import { ORMS } from '../contenders/orms/catalogue.js';
import type { DatabaseId } from '../databases/catalogue.js';
import type { DatabaseResult } from '../measure/measure-database.js';
import type { OrmsResult } from '../measure/measure-orms.js';
import { pairedRatio, type Spread } from '../measure/statistics.js';
import { type Link, LINKS } from '../plan.js';
import type { Run } from '../run.js';
import type { WorkloadId } from '../workloads/catalogue.js';
import { figure, nameOfCell, withSpread } from './format.js';

interface Target {
  readonly name: string;
  readonly goal: string;
}

interface JudgedTarget extends Target {
  readonly measured: string;
  readonly verdict: 'met' | 'missed' | 'not measured';
  readonly isWithinSpread?: boolean;
}

/** A cell in which rivals are `ahead` of ours, the fastest first. */
interface Loss {
  readonly database: string;
  readonly ours: string;
  readonly cell: string;
  readonly ahead: readonly { readonly id: string; readonly label: string; readonly lead: Spread }[];
}

export interface Judgement {
  readonly targets: readonly JudgedTarget[];
  readonly losses: readonly Loss[];
}

type RatioTarget = [
  name: string,
  least: number,
  database: DatabaseId,
  contender: string,
  workload: WorkloadId,
  link: Link,
];

/** Throughput over the baseline, at concurrency 8. */
const RATIOS: readonly RatioTarget[] = [
  ['PostgreSQL, defaults, loopback', 1.05, 'postgresql', 'ours', 'transfer', 'loopback'],
  ['PostgreSQL, prepare, loopback', 1.35, 'postgresql', 'ours-prepare', 'transfer', 'loopback'],
  ['PostgreSQL, defaults, 2 ms', 1.25, 'postgresql', 'ours', 'transfer', '2ms'],
  ['PostgreSQL, merged, pipeline, 2 ms', 1.8, 'postgresql', 'ours-pipeline', 'transfer-merged', '2ms'],
  ['The same with prepare', 1.8, 'postgresql', 'ours-pipeline-prepare', 'transfer-merged', '2ms'],
  ['MySQL, loopback', 0.95, 'mysql', 'ours', 'transfer', 'loopback'],
  ['MySQL, 2 ms', 0.95, 'mysql', 'ours', 'transfer', '2ms'],
  ['MongoDB, loopback', 0.95, 'mongodb', 'ours', 'transfer', 'loopback'],
  ['MongoDB, 2 ms', 0.95, 'mongodb', 'ours', 'transfer', '2ms'],
  ['Two-phase commit, loopback', 1, 'xa', 'ours', 'transfer', 'loopback'],
  ['Two-phase commit, 2 ms', 1, 'xa', 'ours', 'transfer', '2ms'],
  ['Durable two-phase commit, loopback', 1, 'xa-durable', 'ours', 'transfer', 'loopback'],
  ['Durable two-phase commit, 2 ms', 1, 'xa-durable', 'ours', 'transfer', '2ms'],
];

/** A joined ORM's throughput over that of its own transaction, at concurrency 8. */
const ORM_RATIOS: Record<Link, number> = { loopback: 1, '2ms': 1.1 };

/** Fixed beforehand. Taking the best of ours in each cell would let noise win for us. */
const CHALLENGERS: Record<string, string> = {
  ours: 'defaults',
  'ours-pipeline-prepare': 'pipeline and prepare',
};

const MAX_OWN_MICROS = 15;

/** At ten times the size, linear time costs the same for each item, and quadratic time ten times as much. */
const MAX_GROWTH = 2;
const LINEAR: Record<string, string> = {
  concatenated: 'Linear from 10,000 to 100,000 statements, one after another',
  merged: 'Linear from 10,000 to 100,000 statements, merged',
  queued: 'Linear from 10,000 to 100,000 statements, by Promise.all',
  waiting: 'Linear from 1,000 to 10,000 waiting transactions',
};

/** Each target with its `verdict`, and every cell in which a rival is ahead. */
export function judge(run: Run): Judgement {
  const losses = run.databases.flatMap(lossesOn);
  const targets = [
    ...RATIOS.map((target) => judgeRatio(run, target)),
    ...Object.keys(CHALLENGERS).map((id) => judgeLead(run, id, losses)),
    ...run.orms.flatMap(judgeOrms),
    judgeOwnTime(run),
    ...Object.keys(LINEAR).map((id) => judgeGrowth(run, id)),
  ];
  return { targets, losses };
}

const find = <Item extends { id: string }>(list: readonly Item[], id: string) =>
  list.find((item) => item.id === id);
const atLeast = (least: number) => `${figure(least)}× or more`;
const verdictOf = (isMet: boolean) => (isMet ? 'met' : 'missed');
const unmeasured = (target: Target): JudgedTarget => ({ ...target, measured: '', verdict: 'not measured' });

function judgeRatio(run: Run, [name, least, database, contender, workload, link]: RatioTarget): JudgedTarget {
  const ratio = find(run.databases, database)?.cells.find(
    (cell) => cell.workload === workload && cell.link === link && cell.concurrency === 8,
  )?.results[contender]?.ratio;
  return ratio ? judgeSpread(name, ratio, least) : unmeasured({ name, goal: atLeast(least) });
}

/** The ORMs that were measured. Each is held against its own transaction, and against the peers that it has. */
function judgeOrms({ title, contests }: OrmsResult): JudgedTarget[] {
  return contests.flatMap(({ orm, contenders: [, ...others], cells }) =>
    cells
      .filter(({ headline }) => headline)
      .flatMap(({ link, results }) => {
        const name = `${ORMS[orm].title} on ${title}, ${LINKS[link]}`;
        const leads = others
          .filter(({ kind }) => kind !== 'ours')
          .map(({ id, label }) =>
            judgeSpread(`${name}, over ${label}`, pairedRatio(results.ours.rates, results[id].rates), 1),
          );
        return [judgeSpread(name, results.ours.ratio, ORM_RATIOS[link]), ...leads];
      }),
  );
}

function judgeSpread(name: string, ratio: Spread, least: number): JudgedTarget {
  return {
    name,
    goal: atLeast(least),
    measured: withSpread(ratio),
    verdict: verdictOf(ratio.median >= least),
    isWithinSpread: ratio.low < least && least < ratio.high,
  };
}

function judgeLead(run: Run, id: string, losses: readonly Loss[]): JudgedTarget {
  const target = { name: `Ahead of every library, ${CHALLENGERS[id]}`, goal: 'in every cell' };
  const database = find(run.databases, 'postgresql');
  const needed = CONTENDERS.postgresql.filter(
    (contender) => contender.kind === 'library' || contender.id === id,
  );
  if (!database || !needed.every((contender) => find(database.contenders, contender.id))) {
    return unmeasured(target);
  }
  const lost = losses.filter(
    (loss) => loss.database === database.title && loss.ours === CHALLENGERS[id],
  ).length;
  const { length } = database.cells;
  return { ...target, measured: `in ${length - lost} of ${length} cells`, verdict: verdictOf(lost === 0) };
}

function judgeOwnTime(run: Run): JudgedTarget {
  const target = { name: 'Own time for three statements', goal: `under ${MAX_OWN_MICROS} µs` };
  const time = find(run.micro, 'overhead')?.points[0].microsEach;
  if (!time) return unmeasured(target);
  return {
    ...target,
    measured: withSpread(time, ' µs'),
    verdict: verdictOf(time.median < MAX_OWN_MICROS),
    isWithinSpread: time.low < MAX_OWN_MICROS && MAX_OWN_MICROS < time.high,
  };
}

function judgeGrowth(run: Run, id: string): JudgedTarget {
  const target = { name: LINEAR[id], goal: `each under ${MAX_GROWTH}× as slow` };
  const growth = growthOf(run, id);
  if (!growth) return unmeasured(target);
  const control = growthOf(run, `${id}-control`);
  return {
    ...target,
    measured: `${figure(growth)}×${control ? ` (RxJS alone: ${figure(control)}×)` : ''}`,
    verdict: verdictOf(growth < MAX_GROWTH),
  };
}

function growthOf(run: Run, id: string): number | undefined {
  const [small, large] = find(run.micro, id)?.points ?? [];
  return large && large.microsEach.median / small.microsEach.median;
}

/** The rivals are the libraries or, on a database that has none, the driver. */
function lossesOn({ id, title, contenders, cells }: DatabaseResult): Loss[] {
  const hasLibraries = CONTENDERS[id].some(({ kind }) => kind === 'library');
  const rivals = contenders.filter(({ kind }) => kind === (hasLibraries ? 'library' : 'by-hand'));
  const challengers = Object.keys(CHALLENGERS).filter((ours) => find(contenders, ours));

  return challengers.flatMap((ours) =>
    cells.flatMap((cell) => {
      const ahead = rivals
        .map(({ id, label }) => ({
          id,
          label,
          lead: pairedRatio(cell.results[id].rates, cell.results[ours].rates),
        }))
        .filter(({ lead }) => lead.median > 1)
        .sort((a, b) => b.lead.median - a.lead.median);
      return ahead.length === 0
        ? []
        : { database: title, ours: CHALLENGERS[ours], cell: nameOfCell(cell), ahead };
    }),
  );
}
