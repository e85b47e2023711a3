import { DATABASES } from './databases/catalogue.js';
import { describeEnvironment } from './environment.js';
import { type Flags, parseFlags, USAGE, UsageError } from './flags.js';
import { measureDatabase } from './measure/measure-database.js';
import { measureMicro } from './measure/measure-micro.js';
import { sum } from './measure/statistics.js';
import { type DatabasePlan, planFor } from './plan.js';
import { Progress } from './progress.js';
import { publish } from './report/publish.js';
import type { Run } from './run.js';
import { POOL_SIZE } from './workloads/catalogue.js';

try {
  const flags = parseFlags(process.argv.slice(2));
  if (flags.help) console.log(USAGE);
  else publish(await measure(flags));
} catch (error) {
  console.error(error instanceof UsageError ? `${error.message}\nSee npm run bench -- --help` : error);
  process.exitCode = error instanceof UsageError ? 2 : 1;
}

async function measure(flags: Flags): Promise<Run> {
  const plan = planFor(flags);
  const run: Omit<Run, 'elapsedSeconds'> = {
    ...describeEnvironment(),
    flags,
    poolSize: POOL_SIZE,
    skipped: [],
    databases: [],
    micro: [],
  };

  const present: DatabasePlan[] = [];
  for (const database of plan.databases) {
    const { title, isMissing } = DATABASES[database.id];
    if (isMissing) run.skipped.push({ title, reason: isMissing });
    else present.push(database);
  }

  const rounds = sum(present.flatMap(({ cells }) => cells.map((cell) => cell.rounds)));
  const progress = new Progress(rounds + plan.micro.length);
  try {
    for (const database of present) run.databases.push(await measureDatabase(database, progress));
    for (const micro of plan.micro) run.micro.push(await measureMicro(micro, progress));
  } finally {
    progress.clear();
  }
  return { ...run, elapsedSeconds: process.uptime() };
}
