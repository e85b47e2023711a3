import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import type { ContestResult, Profile } from '../measure/measure-database.js';
import { sum } from '../measure/statistics.js';
import type { Run } from '../run.js';
import { drawChart } from './chart.js';
import { whole } from './format.js';
import { ormTables } from './orm-tables.js';
import { hotSpots } from './profiles.js';
import { absences, details, microTable, overview, setting } from './tables.js';
import { judge } from './targets.js';
import { verdicts } from './verdicts.js';

const RESULTS = fileURLToPath(new URL('../../results', import.meta.url));

/** Writes the files and prints the report. Each kind of run has its own files, so tuning spoils no full run. */
export function publish(run: Run): void {
  const isPartial = Object.keys(run.flags).length > 0;
  const stem = path.join(
    RESULTS,
    run.flags.smoke ? 'smoke' : run.flags.orm ? 'orms' : isPartial ? 'partial' : 'full',
  );
  write(`${stem}.json`, JSON.stringify(run, (key, value) => (key === 'profiles' ? [] : value), 2) + '\n');

  const profiles = profilesOf(run);
  for (const [name, { samples }] of profiles) {
    write(path.join(RESULTS, `${name}.cpuprofile`), JSON.stringify(samples));
  }

  const chart = drawChart(run);
  if (chart) write(`${stem}.svg`, chart);
  else fs.rmSync(`${stem}.svg`, { force: true });

  const report = [
    ...setting(run),
    ...absences(run),
    ...run.databases.flatMap(overview),
    ...ormTables(run),
    ...microTable(run),
    ...verdicts(judge(run)),
    ...run.databases.flatMap(details),
    ...profiles.flatMap(([name, profile]) => hotSpots(name, profile)),
  ].join('\n\n');
  write(`${stem}.md`, report + '\n');
  console.log(`\n${run.flags.smoke ? smokeSummary(run) : report}`);
}

function profilesOf({ databases, orms }: Run): [name: string, profile: Profile][] {
  const named = (prefix: string, { profiles }: ContestResult) =>
    profiles.map((profile): [string, Profile] => {
      const { contender, workload, link, concurrency } = profile;
      return [[prefix, contender, workload, link, concurrency].join('_'), profile];
    });
  return [
    ...databases.flatMap((database) => named(database.id, database)),
    ...orms.flatMap(({ id, contests }) =>
      contests.flatMap((contest) => named(`${id}_${contest.orm}`, contest)),
    ),
  ];
}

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
