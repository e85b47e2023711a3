import { DATABASES } from './databases/catalogue.mjs';
import { describeEnvironment } from './environment.mjs';
import { parseFlags, USAGE, UsageError } from './flags.mjs';
import { measureDatabase } from './measure/measure-database.mjs';
import { measureMicro } from './measure/measure-micro.mjs';
import { sum } from './measure/statistics.mjs';
import { planFor } from './plan.mjs';
import { Progress } from './progress.mjs';
import { publish } from './report/publish.mjs';
import { POOL_SIZE } from './workloads/catalogue.mjs';

try {
  const flags = parseFlags(process.argv.slice(2));
  if (flags.help) console.log(USAGE);
  else publish(await measure(flags));
} catch (error) {
  console.error(error instanceof UsageError ? `${error.message}\nSee npm run bench -- --help` : error);
  process.exitCode = error instanceof UsageError ? 2 : 1;
}

async function measure(flags) {
  const plan = planFor(flags);
  const run = { ...describeEnvironment(), flags, poolSize: POOL_SIZE, skipped: [], databases: [], micro: [] };

  const present = [];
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
