import type { MeasuredContender } from '../measure/measure-database.js';
import { type Estimate, marginOf, MAX_MARGIN } from '../measure/statistics.js';
import { type CellKey, LINKS, USUAL_CONCURRENCY } from '../plan.js';
import { type WorkloadId, WORKLOADS } from '../workloads/catalogue.js';

export const whole = (value: number): string => Math.round(value).toLocaleString('en-US');

export const figure = (value: number): string =>
  value >= 100 ? whole(value) : value.toFixed(value >= 10 ? 1 : 2);

export const WIDE_NOTE = `† marks an interval that stayed wider than ±${MAX_MARGIN * 100}%.`;

export const markOf = (estimate: Estimate): string => (marginOf(estimate) > MAX_MARGIN ? '†' : '');

export function withInterval(estimate: Estimate, unit = '×'): string {
  const { value, low, high } = estimate;
  return `${figure(value)}${unit}${low < high ? ` (${figure(low)}–${figure(high)})` : ''}${markOf(estimate)}`;
}

export const labelOf = ({ label, transferLabel }: MeasuredContender, workload: WorkloadId): string =>
  (workload === 'transfer' && transferLabel) || label;

export const headingOf = ({ link, concurrency }: CellKey): string =>
  LINKS[link].replace(/^./, (first) => first.toUpperCase()) +
  (concurrency === USUAL_CONCURRENCY ? '' : `, ${concurrency} at once`);

export const nameOfCell = ({ workload, link, concurrency }: CellKey): string =>
  `${WORKLOADS[workload].title}, ${LINKS[link]}, concurrency ${concurrency}`;

/** A Markdown table, padded so that it reads as well in a terminal. The first `labels` columns align left. */
export function table(header: string[], rows: string[][], { labels = 1 } = {}): string {
  const widths = header.map((_, column) =>
    Math.max(3, ...[header, ...rows].map((row) => row[column].length)),
  );
  const pad = (text: string, column: number) =>
    column < labels ? text.padEnd(widths[column]) : text.padStart(widths[column]);
  const rule = widths.map((width, column) => (column < labels ? '-' : ':').padStart(width, '-'));
  return [header, rule, ...rows].map((row) => `| ${row.map(pad).join(' | ')} |`).join('\n');
}
