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
  const jobs: ((own: Progress) => Promise<unknown>)[] = [
    ...databases.map((part) => async (own: Progress) => run.databases.push(await measureDatabase(part, own))),
    ...orms.map((part) => async (own: Progress) => run.orms.push(await measureOrms(part, own))),
    ...plan.micro.map((part) => async (own: Progress) => run.micro.push(await measureMicro(part, own))),
  ];
  async function work(own: Progress): Promise<void> {
    try {
      while (jobs.length > 0) await jobs.shift()!(own);
    } finally {
      jobs.length = 0;
    }
  }
  try {
    // A smoke run times nothing and mostly waits for processes to start, so it takes two jobs at once.
    await Promise.all(Array.from({ length: flags.smoke ? 2 : 1 }, () => work(progress.branch())));
  } finally {
    progress.clear();
  }
  return { ...run, elapsedSeconds: process.uptime() };
}
