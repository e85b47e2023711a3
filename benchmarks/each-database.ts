import { spawnSync } from 'node:child_process';

interface Report {
  readonly figures: Record<string, number>;
  readonly faults: readonly string[];
}

/**
 * Runs a check on each database, in a process of its own so that they share no heap, and prints its report.
 * A fault, or a run that outlasts `timeout`, makes the exit code 1.
 */
export async function eachDatabase<Kind extends { readonly isMissing: string | undefined }>(
  kinds: Record<string, Kind>,
  { only, timeout }: { only: string | undefined; timeout: number },
  check: (kind: Kind) => Promise<Report>,
): Promise<void> {
  if (only === undefined) {
    for (const name of Object.keys(kinds)) {
      const args = [...process.execArgv, ...process.argv.slice(1), '--only', name];
      if (spawnSync(process.execPath, args, { stdio: 'inherit' }).status !== 0) process.exitCode = 1;
    }
    return;
  }

  if (!Object.hasOwn(kinds, only))
    throw new TypeError(`--only takes one of ${Object.keys(kinds).join(', ')}.`);
  if (!globalThis.gc) throw new Error('Measuring the heap needs node --expose-gc.');
  if (kinds[only].isMissing) {
    console.log(`Skipped ${only}. ${kinds[only].isMissing}`);
    if (process.env.REQUIRE_SERVERS) process.exitCode = 1;
    return;
  }

  // If everything hangs, this is also what keeps the process from ending as though it had passed.
  const watchdog = setTimeout(() => {
    console.error(`FAILED: ${only} did not finish within ${timeout / 1000} s.`);
    process.exit(1);
  }, timeout);
  console.log(`\n${only}`);
  const { figures, faults } = await check(kinds[only]).finally(() => clearTimeout(watchdog));
  const width = Math.max(...Object.keys(figures).map((name) => name.length));
  for (const [name, figure] of Object.entries(figures)) {
    console.log(
      `  ${name.padEnd(width)}${figure.toLocaleString('en', { maximumFractionDigits: 1 }).padStart(12)}`,
    );
  }
  for (const fault of faults.slice(0, 20)) console.error(`FAILED: ${fault}`);
  console.log(`  ${faults.length} faults`);
  if (faults.length > 0) process.exitCode = 1;
}
