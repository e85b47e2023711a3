import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import type { ContestResult, DatabaseResult } from '../measure/measure-database.js';
import { sum } from '../measure/statistics.js';
import type { Run } from '../run.js';
import { drawChart } from './chart.js';
import { whole } from './format.js';
import { ormTables } from './orm-tables.js';
import { absences, details, microTable, overview, setting } from './tables.js';
import { judge } from './targets.js';
import { verdicts } from './verdicts.js';

const RESULTS = fileURLToPath(new URL('../../results', import.meta.url));
const DOCS_CHART = fileURLToPath(new URL('../../../../docs/benchmarks.svg', import.meta.url));

/** Up to this many cells on a database are printed in detail. Of more, the terminal gets an overview. */
const FEW_CELLS = 6;

/** Writes the files and prints the report. Each kind of run has its own files, so tuning spoils no full run. */
export function publish(run: Run): void {
  const isPartial = Object.keys(run.flags).length > 0;
  const judgement = judge(run);
  const chart = drawChart(run);
  const report = (blocksOf: (database: DatabaseResult) => string[]) =>
    [
      ...setting(run),
      ...absences(run),
      ...run.databases.flatMap((database) => [`## ${database.title}`, ...blocksOf(database)]),
      ...ormTables(run),
      ...microTable(run),
      ...verdicts(judgement, { isPartial }),
    ].join('\n\n');

  const stem = path.join(
    RESULTS,
    run.flags.smoke ? 'smoke' : run.flags.orm ? 'orms' : isPartial ? 'partial' : 'full',
  );
  fs.rmSync(`${stem}.svg`, { force: true });
  write(`${stem}.json`, JSON.stringify({ ...run, ...judgement }, undefined, 2) + '\n');
  write(`${stem}.md`, report(everything) + '\n');
  if (chart) write(`${stem}.svg`, chart);
  if (chart && !isPartial) write(DOCS_CHART, chart);

  console.log(`\n${run.flags.smoke ? smokeSummary(run) : report(essentials)}`);
}

const everything = (database: DatabaseResult): string[] => [
  ...overview(database),
  ...details(database, () => true),
];

const essentials = (database: DatabaseResult): string[] =>
  database.cells.length <= FEW_CELLS
    ? details(database, () => true)
    : [...overview(database), ...details(database, ({ headline }) => headline)];

function smokeSummary(run: Run): string {
  return [
    ...absences(run),
    ...run.databases.map((database) => smokeLine(database.title, [database])),
    ...run.orms.map(({ title, contests }) => smokeLine(`ORMs on ${title}`, contests)),
    `${run.micro.length} micro-benchmarks ran.`,
  ].join('\n');
}

function smokeLine(title: string, contests: readonly ContestResult[]): string {
  const contenders = contests.flatMap((contest) => contest.contenders);
  const cells = contests.flatMap((contest) => contest.cells);
  const counts = cells.flatMap(({ results }) => Object.values(results).map((result) => result.transactions));
  return `${title}: ${contenders.length} contenders ran ${whole(sum(counts))} transactions in ${cells.length} cells, and the data agree.`;
}

function write(file: string, content: string): void {
  fs.mkdirSync(path.dirname(file), { recursive: true });
  fs.writeFileSync(file, content);
  console.error(`Wrote ${path.relative(process.cwd(), file)}`);
}
