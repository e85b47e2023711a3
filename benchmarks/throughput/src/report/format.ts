import { LINKS } from '../plan.mjs';
import { WORKLOADS } from '../workloads/catalogue.mjs';

export const whole = (value) => Math.round(value).toLocaleString('en-US');

export const figure = (value) => (value >= 100 ? whole(value) : value.toFixed(value >= 10 ? 1 : 2));

export const withSpread = ({ median, low, high }, unit = '×') =>
  `${figure(median)}${unit}${low < high ? ` (${figure(low)}–${figure(high)})` : ''}`;

export const nameOfCell = ({ workload, link, concurrency }) =>
  `${WORKLOADS[workload].title}, ${LINKS[link]}, concurrency ${concurrency}`;

/** A Markdown table, padded so that it reads as well in a terminal. The first `labels` columns align left. */
export function table(header, rows, { labels = 1 } = {}) {
  const widths = header.map((_, column) =>
    Math.max(3, ...[header, ...rows].map((row) => row[column].length)),
  );
  const pad = (text, column) =>
    column < labels ? text.padEnd(widths[column]) : text.padStart(widths[column]);
  const rule = widths.map((width, column) => (column < labels ? '-' : ':').padStart(width, '-'));
  return [header, rule, ...rows].map((row) => `| ${row.map(pad).join(' | ')} |`).join('\n');
}
