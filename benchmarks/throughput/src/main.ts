import { type DatabaseId, DATABASES } from './databases/catalogue.js';
import { describeEnvironment } from './environment.js';
import { type Flags, parseFlags, USAGE, UsageError } from './flags.js';
import { measureDatabase } from './measure/measure-database.js';
import { measureMicro } from './measure/measure-micro.js';
import { measureOrms } from './measure/measure-orms.js';
import { sum } from './measure/statistics.js';
import { planFor } from './plan.js';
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
    orms: [],
    micro: [],
  };

  for (const id of new Set([...plan.databases, ...plan.orms].map((part) => part.id))) {
    const { title, isMissing } = DATABASES[id];
    if (isMissing) run.skipped.push({ title, reason: isMissing });
  }
  const isPresent = ({ id }: { id: DatabaseId }) => !DATABASES[id].isMissing;
  const databases = plan.databases.filter(isPresent);
  const orms = plan.orms.filter(isPresent);

  const contests = [...databases, ...orms.flatMap((part) => part.contests)];
  const progress = new Progress(sum(contests.map(({ cells }) => cells.length)) + plan.micro.length);
  try {
    for (const database of databases) run.databases.push(await measureDatabase(database, progress));
    // A smoke run times nothing and mostly waits for processes to start, so it takes both databases at once.
    if (flags.smoke) {
      run.orms.push(...(await Promise.all(orms.map((part) => measureOrms(part, progress.branch())))));
    } else {
      for (const part of orms) run.orms.push(await measureOrms(part, progress));
    }
    for (const micro of plan.micro) run.micro.push(await measureMicro(micro, progress));
  } finally {
    progress.clear();
  }
  return { ...run, elapsedSeconds: process.uptime() };
}
