import type { CellResult } from '../measure/measure-cell.js';
import type { DatabaseResult } from '../measure/measure-database.js';
import { LINKS } from '../plan.js';
import type { Run } from '../run.js';
import { WORKLOAD_IDS, WORKLOADS } from '../workloads/catalogue.js';
import { figure, nameOfCell, table, whole, withSpread } from './format.js';

// Each function gives blocks of Markdown.

export function setting({
  flags,
  hardware,
  versions,
  poolSize,
  databases,
  orms,
  elapsedSeconds,
}: Run): string[] {
  const given = Object.entries(flags).map(([name, value]) => `--${name}${value === true ? '' : ` ${value}`}`);
  const command = ['npm run bench', ...(given.length > 0 ? ['--', ...given] : [])].join(' ');
  const packages = Object.entries(versions).map(([name, version]) => `${name} ${version}`);
  const lines = [
    `\`${command}\` took ${whole(elapsedSeconds)} s.`,
    `${hardware.cpu}, ${hardware.cores} cores, ${hardware.memoryGiB} GiB, ${hardware.system}, shared by clients, proxy and server.`,
    `${packages.join(', ')}.`,
    ...[...databases, ...orms].map(
      ({ title, server, settings, delay }) =>
        `${title}: ${[server, ...settings].join(', ')}. The proxy added ${figure(delay.addedMs)} ms to an idle ` +
        `round trip, and held data for ${figure(delay.meanHoldMs)} ms on average during the run.`,
    ),
    `Every pool has ${poolSize} connections. A ratio is the median, over the rounds, of throughput over the baseline's.`,
    'In brackets is its 95% confidence interval, or the whole range where there are fewer than nine rounds.',
  ];
  return ['## Setting', lines.map((line) => `- ${line}`).join('\n')];
}

export function absences({ skipped }: Run): string[] {
  return [...skipped.map(({ title, reason }) => `${title} was skipped: ${reason}.`)];
}

/** For each workload, the ratios at every link and concurrency. */
export function overview({ title, contenders, cells }: DatabaseResult): string[] {
  return WORKLOAD_IDS.flatMap((workload) => {
    const columns = inReadingOrder(cells).filter((cell) => cell.workload === workload);
    if (columns.length === 0) return [];
    const header = columns.map(({ link, concurrency }) => `${LINKS[link]}, ${concurrency} at once`);
    const rows = contenders.map(({ id, label, roundTrips }, index) => [
      label,
      String(roundTrips[workload]),
      ...columns.map(({ results }) =>
        index === 0 ? `${whole(results[id].perSecond)}/s` : withSpread(results[id].ratio),
      ),
    ]);
    return [
      `### ${title}: ${WORKLOADS[workload].title}`,
      table(['Contender', 'Round trips', ...header], rows),
    ];
  });
}

/** Every figure of the cells that `isWanted`. */
export function details(
  { title, contenders, cells }: DatabaseResult,
  isWanted: (cell: CellResult) => boolean,
): string[] {
  const header = ['Contender', 'Ratio', 'Per second', 'p50 ms', 'p99 ms', 'Client CPU µs', 'Round trips'];
  return inReadingOrder(cells.filter(isWanted)).flatMap((cell) => {
    const rows = contenders.map(({ id, label, roundTrips }, index) => {
      const { ratio, perSecond, p50Ms, p99Ms, cpuMicros } = cell.results[id];
      return [
        label,
        index === 0 ? 'baseline' : withSpread(ratio),
        whole(perSecond),
        ...[p50Ms, p99Ms, cpuMicros].map(figure),
        String(roundTrips[cell.workload]),
      ];
    });
    return [`### ${title}: ${nameOfCell(cell)} (${cell.rounds} × ${cell.seconds} s)`, table(header, rows)];
  });
}

export function microTable({ micro }: Run): string[] {
  const rows = micro.flatMap(({ title, unit, points }) =>
    points.map(({ size, microsEach }) => [
      title,
      whole(size),
      figure((microsEach.median * size) / 1000),
      withSpread(microsEach, ` µs a ${unit}`),
    ]),
  );
  if (rows.length === 0) return [];
  return ['## Our own time, on a no-op adapter', table(['What', 'How many', 'ms in all', 'Each'], rows)];
}

export function inReadingOrder(cells: readonly CellResult[]): CellResult[] {
  const by = (catalogue: object, a: string, b: string) =>
    Object.keys(catalogue).indexOf(a) - Object.keys(catalogue).indexOf(b);
  return cells.toSorted(
    (a, b) =>
      by(WORKLOADS, a.workload, b.workload) || by(LINKS, a.link, b.link) || a.concurrency - b.concurrency,
  );
}
