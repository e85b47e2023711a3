import type { CellResult } from '../measure/measure-cell.js';
import type { DatabaseResult, MeasuredContender } from '../measure/measure-database.js';
import { LINKS, USUAL_CONCURRENCY } from '../plan.js';
import type { Run } from '../run.js';
import { figure, labelOf, markOf, WIDE_NOTE } from './format.js';

const MARGIN = 20;
const LABELS_WIDTH = 350;
const PANEL_WIDTH = 250;
const LONGEST_BAR = 190;
const ROW_HEIGHT = 22;
const BAR_HEIGHT = 14;
const TOP = 62;
const HEADING_HEIGHT = 36;
const WIDTH = 2 * MARGIN + LABELS_WIDTH + 2 * PANEL_WIDTH;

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
  .limit { fill: none; stroke: #818b98 }
  .interval, .baseline { stroke: #1f2328; fill: none }
  .baseline { stroke-dasharray: 2 3; opacity: 0.6 }
  @media (prefers-color-scheme: dark) {
    text { fill: #f0f6fc }
    .page { fill: #0d1117; stroke: #3d444d }
    .note { fill: #9198a1 }
    .library { fill: #3f74ab }
    .by-hand { fill: #59636e }
    .interval, .baseline { stroke: #f0f6fc }
  }
`;

/** A bar chart of the transfer: a block for each database, a panel for each link, one scale. Nothing, if none was measured. */
export function drawChart({ databases, hardware, versions }: Run): string | undefined {
  const blocks = databases
    .filter(({ id }) => id === 'postgresql' || id === 'mysql')
    .filter((each) => cellsOf(each).length > 0);
  if (blocks.length === 0) return undefined;

  const ratios = blocks.flatMap(cellsOf).flatMap(({ results }) =>
    Object.values(results)
      .slice(1)
      .map(({ ratio }) => ratio),
  );
  const scale = LONGEST_BAR / Math.max(1, ...ratios.map(({ high }) => high));
  let bottom = TOP;
  const body = blocks.flatMap((database) => {
    const top = bottom + HEADING_HEIGHT;
    bottom = top + database.contenders.length * ROW_HEIGHT;
    return block(database, top, scale);
  });
  const height = bottom + 60;
  const title = 'Transfers per second, relative to hand-written BEGIN and COMMIT';
  const servers = blocks.map((each) => `${each.title} ${/\d+\.\d+/.exec(each.server)?.[0]}`);
  const machine = [
    ...servers,
    `Node.js ${versions['Node.js']}`,
    `${hardware.cores} cores of ${hardware.cpu}`,
  ];

  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img">`,
    `<title>${title}</title>`,
    `<style>${STYLE}</style>`,
    `<rect class="page" x="0.5" y="0.5" width="${WIDTH - 1}" height="${height - 1}" rx="6"/>`,
    text(MARGIN, 32, title, 'title'),
    text(
      MARGIN,
      52,
      `Two updates in a transaction, ${USUAL_CONCURRENCY} at a time. Longer is faster. A batch cannot branch on a result.`,
      'note',
    ),
    ...body,
    text(
      MARGIN,
      bottom + 26,
      `Whiskers are 95% confidence intervals.${ratios.some(markOf) ? ` ${WIDE_NOTE}` : ''}`,
      'note',
    ),
    text(MARGIN, bottom + 44, machine.join(', '), 'note'),
    '</svg>\n',
  ].join('\n');
}

const cellsOf = ({ cells }: DatabaseResult): CellResult[] =>
  cells.filter(({ workload, concurrency }) => workload === 'transfer' && concurrency === USUAL_CONCURRENCY);

function block(database: DatabaseResult, top: number, scale: number): string[] {
  const { title, contenders } = database;
  const middleOf = (row: number) => top + (row + 0.5) * ROW_HEIGHT;

  function panel({ link, results }: CellResult, column: number): string[] {
    const left = MARGIN + LABELS_WIDTH + column * PANEL_WIDTH;
    const xOf = (ratio: number) => Number((left + ratio * scale).toFixed(1));
    const bars = contenders.flatMap(({ id, kind }, row) => {
      const { ratio } = results[id];
      const { value, low, high } = ratio;
      const y = middleOf(row);
      return [
        `<rect class="${kind}" x="${left}" y="${y - BAR_HEIGHT / 2}" width="${(value * scale).toFixed(1)}" height="${BAR_HEIGHT}" rx="2"/>`,
        ...(low < high
          ? [`<path class="interval" d="M${xOf(low)} ${y - 3}v6m0 -3H${xOf(high)}m0 -3v6"/>`]
          : []),
        text(
          xOf(Math.max(high, 1)) + 6,
          y + 4,
          `${figure(value)}×${row > 0 ? markOf(ratio) : ''}`,
          weightOf(kind),
        ),
      ];
    });
    return [
      text(left, top - 8, link === 'loopback' ? 'On loopback' : `With ${LINKS[link]} a round trip`, 'strong'),
      ...bars,
      `<path class="baseline" d="M${xOf(1)} ${top}v${contenders.length * ROW_HEIGHT}"/>`,
    ];
  }

  return [
    text(MARGIN, top - 8, title, 'title'),
    ...contenders.map((contender, row) => {
      const label = labelOf(contender, 'transfer').replace(/^ours/, 'rxjs-transactional');
      return text(MARGIN, middleOf(row) + 4, label, weightOf(contender.kind));
    }),
    ...cellsOf(database).flatMap(panel),
  ];
}

const weightOf = (kind: MeasuredContender['kind']) => (kind === 'ours' ? 'strong' : undefined);

function text(x: number, y: number, content: string, style?: string): string {
  const escaped = content.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
  return `<text x="${x}" y="${y}"${style ? ` class="${style}"` : ''}>${escaped}</text>`;
}
