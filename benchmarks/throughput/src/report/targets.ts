import { ORMS } from '../contenders/orms/catalogue.js';
import type { DatabaseId } from '../databases/catalogue.js';
import type { DatabaseResult } from '../measure/measure-database.js';
import type { OrmsResult } from '../measure/measure-orms.js';
import { type Estimate, ratioByRound } from '../measure/statistics.js';
import { type Link, LINKS, USUAL_CONCURRENCY } from '../plan.js';
import type { Run } from '../run.js';
import { figure, labelOf, nameOfCell, withInterval } from './format.js';

interface JudgedTarget {
  readonly name: string;
  readonly goal: string;
  readonly measured: string;
  readonly isMet: boolean;
  /** Whether the goal lies within the interval, so that another run may give the other verdict. */
  readonly isClose?: boolean;
}

interface Entry {
  readonly label: string;
  readonly ratio: Estimate;
}

/** A cell in which rivals are `ahead` of one of ours, the fastest first. */
interface Loss {
  readonly cell: string;
  readonly ours: Entry;
  readonly ahead: readonly Entry[];
}

export interface Judgement {
  readonly targets: readonly JudgedTarget[];
  readonly losses: readonly Loss[];
}

type RatioTarget = [name: string, database: DatabaseId, contender: string, loopback: number, delayed: number];

/** The transfer's throughput over the baseline's. */
const RATIOS: readonly RatioTarget[] = [
  ['PostgreSQL batch', 'postgresql', 'ours-batch', 2.2, 3.3],
  ['PostgreSQL batch, `prepare`', 'postgresql', 'ours-batch-prepare', 3, 3.6],
  ['MariaDB batch, `multipleStatements`', 'mysql', 'ours-batch-multiple', 2, 3.3],
  ['PostgreSQL `concat`, defaults', 'postgresql', 'ours', 1.05, 1.25],
  ['PostgreSQL `concat`, `prepare`', 'postgresql', 'ours-prepare', 1.35, 1.4],
  ['MariaDB `concat`, defaults', 'mysql', 'ours', 1, 1.2],
  // The goal of 1.2 takes a saved round trip, which MariaDB's defaults leave to this option.
  ['MariaDB `concat`, `combineStatements`', 'mysql', 'ours-combine', 1, 1.2],
  ['Two-phase commit', 'xa', 'ours', 1, 1],
  ['Durable two-phase commit', 'xa-durable', 'ours', 1, 1],
];

/** A joined ORM's throughput over that of its own transaction, at concurrency 8. */
const ORM_RATIOS: Record<Link, number> = { loopback: 1, '2ms': 1.1 };

const MAX_OWN_MICROS = 15;

/** At ten times the size, linear time costs the same for each item, and quadratic time ten times as much. */
const MAX_GROWTH = 2;
const LINEAR: Record<string, string> = {
  concatenated: 'Linear from 10,000 to 100,000 statements, one after another',
  merged: 'Linear from 10,000 to 100,000 statements, merged',
  queued: 'Linear from 10,000 to 100,000 statements, by Promise.all',
  waiting: 'Linear from 1,000 to 10,000 waiting transactions',
};

/** The targets that the run measured, and every cell in which a rival is ahead. */
export function judge(run: Run): Judgement {
  const targets = [
    ...RATIOS.flatMap((target) => judgeRatios(run, target)),
    ...run.orms.flatMap(judgeOrms),
    ...judgeOwnTime(run),
    ...Object.keys(LINEAR).flatMap((id) => judgeGrowth(run, id)),
  ];
  return { targets, losses: run.databases.flatMap(lossesOn) };
}

const find = <Item extends { id: string }>(list: readonly Item[], id: string) =>
  list.find((item) => item.id === id);

function judgeRatios(run: Run, [name, database, contender, loopback, delayed]: RatioTarget): JudgedTarget[] {
  return (find(run.databases, database)?.cells ?? [])
    .filter((cell) => cell.workload === 'transfer' && cell.concurrency === USUAL_CONCURRENCY)
    .filter(({ results }) => contender in results)
    .map(({ link, results }) =>
      judgeRatio(
        `${name}, ${LINKS[link]}`,
        results[contender].ratio,
        link === 'loopback' ? loopback : delayed,
      ),
    );
}

/** The ORMs that were measured. Each is held against its own transaction, and against the peers that it has. */
function judgeOrms({ title, contests }: OrmsResult): JudgedTarget[] {
  return contests.flatMap(({ orm, contenders: [, ...others], cells }) =>
    cells
      .filter(({ concurrency }) => concurrency === USUAL_CONCURRENCY)
      .flatMap(({ link, results }) => {
        const name = `${ORMS[orm].title} on ${title}, ${LINKS[link]}`;
        const leads = others
          .filter(({ kind }) => kind !== 'ours')
          .map(({ id, label }) =>
            judgeRatio(`${name}, over ${label}`, ratioByRound(results.ours.rates, results[id].rates), 1),
          );
        return [judgeRatio(name, results.ours.ratio, ORM_RATIOS[link]), ...leads];
      }),
  );
}

function judgeRatio(name: string, ratio: Estimate, least: number): JudgedTarget {
  return {
    name,
    goal: `${figure(least)}× or more`,
    measured: withInterval(ratio),
    isMet: ratio.value >= least,
    isClose: ratio.low < least && least < ratio.high,
  };
}

function judgeOwnTime(run: Run): JudgedTarget[] {
  return (find(run.micro, 'overhead')?.points ?? []).map(({ microsEach: time }) => ({
    name: 'Own time for three statements',
    goal: `under ${MAX_OWN_MICROS} µs`,
    measured: withInterval(time, ' µs'),
    isMet: time.value < MAX_OWN_MICROS,
    isClose: time.low < MAX_OWN_MICROS && MAX_OWN_MICROS < time.high,
  }));
}

function judgeGrowth(run: Run, id: string): JudgedTarget[] {
  const growth = growthOf(run, id);
  if (!growth) return [];
  const control = growthOf(run, `${id}-control`);
  const measured = `${figure(growth)}×${control ? ` (RxJS alone: ${figure(control)}×)` : ''}`;
  return [
    { name: LINEAR[id], goal: `each under ${MAX_GROWTH}× as slow`, measured, isMet: growth < MAX_GROWTH },
  ];
}

function growthOf(run: Run, id: string): number | undefined {
  const [small, large] = find(run.micro, id)?.points ?? [];
  return large && large.microsEach.value / small.microsEach.value;
}

/** Every one of ours is held against every rival. Taking the best of ours in each cell would let noise win for us. */
function lossesOn({ title, contenders, cells }: DatabaseResult): Loss[] {
  return cells.flatMap((cell) => {
    const entries = contenders
      .filter(({ id, kind }) => id in cell.results && kind !== 'limit')
      .map((contender) => ({
        isOurs: contender.kind === 'ours',
        label: labelOf(contender, cell.workload),
        ratio: cell.results[contender.id].ratio,
      }));
    const rivals = entries.filter(({ isOurs }) => !isOurs).sort((a, b) => b.ratio.value - a.ratio.value);
    return entries
      .filter(({ isOurs }) => isOurs)
      .map((ours) => ({
        cell: `${title}, ${nameOfCell(cell)}`,
        ours,
        ahead: rivals.filter(({ ratio }) => ratio.value > ours.ratio.value),
      }))
      .filter(({ ahead }) => ahead.length > 0);
  });
}
