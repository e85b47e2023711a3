import type { Spread } from '../measure/statistics.js';
import { type CellKey, LINKS } from '../plan.js';
import { WORKLOADS } from '../workloads/catalogue.js';

export const whole = (value: number): string => Math.round(value).toLocaleString('en-US');

export const figure = (value: number): string =>
  value >= 100 ? whole(value) : value.toFixed(value >= 10 ? 1 : 2);

export const withSpread = ({ median, low, high }: Spread, unit = '×'): string =>
  `${figure(median)}${unit}${low < high ? ` (${figure(low)}–${figure(high)})` : ''}`;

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
