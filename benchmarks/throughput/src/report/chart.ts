import type { CellResult } from '../measure/measure-cell.js';
import type { MeasuredContender } from '../measure/measure-database.js';
import { LINKS } from '../plan.js';
import type { Run } from '../run.js';
import { figure } from './format.js';

const MARGIN = 20;
const LABELS_WIDTH = 290;
const PANEL_WIDTH = 215;
const LONGEST_BAR = 150;
const ROW_HEIGHT = 26;
const BAR_HEIGHT = 16;
const TOP = 112;

// The chart brings its own background, because an image cannot see the colours of the page around it.
const STYLE = `
  text { font-size: 13px; font-family: system-ui, -apple-system, 'Segoe UI', Helvetica, Arial, sans-serif; fill: #1f2328 }
  .page { fill: #ffffff; stroke: #d1d9e0 }
  .title { font-size: 16px }
  .title, .strong { font-weight: 600 }
  .note { font-size: 12px; fill: #59636e }
  .ours { fill: #d6249f }
  .library { fill: #7fb0e0 }
  .by-hand { fill: #aab2bb }
  .spread, .baseline { stroke: #1f2328; fill: none }
  .baseline { stroke-dasharray: 2 3; opacity: 0.6 }
  @media (prefers-color-scheme: dark) {
    text { fill: #f0f6fc }
    .page { fill: #0d1117; stroke: #3d444d }
    .note { fill: #9198a1 }
    .library { fill: #3f74ab }
    .by-hand { fill: #59636e }
    .spread, .baseline { stroke: #f0f6fc }
  }
`;

/** A bar chart of PostgreSQL's headline cells, side by side on one scale. Nothing, if none was measured. */
export function drawChart({ databases, hardware, versions }: Run): string | undefined {
  const database = databases.find(({ id }) => id === 'postgresql');
  const cells = database?.cells.filter(({ headline }) => headline) ?? [];
  if (!database || cells.length === 0) return undefined;

  const { contenders } = database;
  const highest = Math.max(
    ...cells.flatMap(({ results }) => Object.values(results).map(({ ratio }) => ratio.high)),
  );
  const width = 2 * MARGIN + LABELS_WIDTH + Math.max(cells.length, 2) * PANEL_WIDTH;
  const bottom = TOP + contenders.length * ROW_HEIGHT;
  const height = bottom + 60;
  const title = 'Transfers per second on PostgreSQL, relative to pg by hand';
  const machine = `${database.server.split(' on ')[0]}, Node.js ${versions['Node.js']}, ${hardware.cores} cores of ${hardware.cpu}`;

  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img">`,
    `<title>${title}</title>`,
    `<style>${STYLE}</style>`,
    `<rect class="page" x="0.5" y="0.5" width="${width - 1}" height="${height - 1}" rx="6"/>`,
    text(MARGIN, 32, title, 'title'),
    text(
      MARGIN,
      52,
      `Two updates in a transaction, ${cells[0].concurrency} at a time. Longer is faster.`,
      'note',
    ),
    ...contenders.map(({ label, kind }, row) =>
      text(
        MARGIN,
        middleOf(row) + 4,
        label.replace(/^ours/, 'rxjs-transactional').replace(' and', ','),
        weightOf(kind),
      ),
    ),
    ...cells.flatMap((cell, column) =>
      panel(cell, contenders, MARGIN + LABELS_WIDTH + column * PANEL_WIDTH, LONGEST_BAR / highest),
    ),
    text(
      MARGIN,
      bottom + 24,
      `Bars are medians of ${cells[0].rounds} rounds, and whiskers their spread.`,
      'note',
    ),
    text(MARGIN, bottom + 42, machine, 'note'),
    '</svg>\n',
  ].join('\n');
}

function panel(
  { workload, link, results }: CellResult,
  contenders: readonly MeasuredContender[],
  left: number,
  scale: number,
): string[] {
  const xOf = (ratio: number) => Number((left + ratio * scale).toFixed(1));
  const bars = contenders.flatMap(({ id, kind }, row) => {
    const { median, low, high } = results[id].ratio;
    const y = middleOf(row);
    return [
      `<rect class="${kind}" x="${left}" y="${y - BAR_HEIGHT / 2}" width="${(median * scale).toFixed(1)}" height="${BAR_HEIGHT}" rx="2"/>`,
      ...(low < high ? [`<path class="spread" d="M${xOf(low)} ${y - 3}v6m0 -3H${xOf(high)}m0 -3v6"/>`] : []),
      text(xOf(Math.max(high, 1)) + 6, y + 4, `${figure(median)}×`, weightOf(kind)),
    ];
  });
  return [
    text(left, TOP - 28, link === 'loopback' ? 'On loopback' : `With ${LINKS[link]} a round trip`, 'strong'),
    text(
      left,
      TOP - 11,
      workload === 'transfer' ? 'one update after the other' : 'both updates at once',
      'note',
    ),
    ...bars,
    `<path class="baseline" d="M${xOf(1)} ${TOP}v${contenders.length * ROW_HEIGHT}"/>`,
  ];
}

const middleOf = (row: number) => TOP + (row + 0.5) * ROW_HEIGHT;
const weightOf = (kind: MeasuredContender['kind']) => (kind === 'ours' ? 'strong' : undefined);

function text(x: number, y: number, content: string, style?: string): string {
  const escaped = content.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
  return `<text x="${x}" y="${y}"${style ? ` class="${style}"` : ''}>${escaped}</text>`;
}
