import type { CellResult } from '../measure/measure-cell.js';
import type { DatabaseResult } from '../measure/measure-database.js';
import { LINKS } from '../plan.js';
import type { Run } from '../run.js';
import { WORKLOAD_IDS, WORKLOADS } from '../workloads/catalogue.js';
import { figure, headingOf, labelOf, nameOfCell, table, whole, WIDE_NOTE, withInterval } from './format.js';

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
    `The load average at the start was ${figure(hardware.loadAtStart)}. Every pool has ${poolSize} connections.`,
    `A ratio is throughput over the baseline's in the same rounds, with its 95% confidence interval. ${WIDE_NOTE}`,
  ];
  return ['## Setting', lines.map((line) => `- ${line}`).join('\n')];
}

export function absences({ skipped }: Run): string[] {
  return [...skipped.map(({ title, reason }) => `${title} was skipped: ${reason}.`)];
}

/** For each workload, the table that the docs have. */
export function overview({ title, contenders, cells }: DatabaseResult): string[] {
  return WORKLOAD_IDS.flatMap((workload) => {
    const columns = inReadingOrder(cells).filter((cell) => cell.workload === workload);
    if (columns.length === 0) return [];
    const header = columns.flatMap((cell) => [headingOf(cell), 'p50 / p99 ms']);
    const rows = contenders
      .filter(({ id }) => id in columns[0].results)
      .map((contender, index) => [
        labelOf(contender, workload),
        String(contender.roundTrips[workload]),
        ...columns.flatMap(({ results }) => {
          const { ratio, perSecond, p50Ms, p99Ms } = results[contender.id];
          return [
            index === 0 ? `${whole(perSecond)}/s` : withInterval(ratio),
            `${figure(p50Ms)} / ${figure(p99Ms)}`,
          ];
        }),
      ]);
    return [
      `## ${title}: ${WORKLOADS[workload].title}`,
      table(['Contender', 'Round trips', ...header], rows),
    ];
  });
}

/** For each cell, the figures that tuning needs. */
export function details({ title, contenders, cells }: DatabaseResult): string[] {
  const header = ['Contender', 'Ratio', 'Per second', 'Client CPU µs', 'Turns'];
  return inReadingOrder(cells).flatMap((cell) => {
    const rows = contenders
      .filter(({ id }) => id in cell.results)
      .map((contender, index) => {
        const { ratio, perSecond, cpuMicros, rates } = cell.results[contender.id];
        return [
          labelOf(contender, cell.workload),
          index === 0 ? 'baseline' : withInterval(ratio),
          whole(perSecond),
          figure(cpuMicros),
          `${Object.keys(rates).length} × ${cell.seconds} s`,
        ];
      });
    return [`## ${title} in detail: ${nameOfCell(cell)}`, table(header, rows)];
  });
}

export function microTable({ micro }: Run): string[] {
  const rows = micro.flatMap(({ title, unit, points }) =>
    points.map(({ size, microsEach }) => [
      title,
      whole(size),
      figure((microsEach.value * size) / 1000),
      withInterval(microsEach, ` µs a ${unit}`),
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
