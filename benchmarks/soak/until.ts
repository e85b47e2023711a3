import { setTimeout as sleep } from 'node:timers/promises';

const LIMIT = 60_000;

/** Asks until `holds` says yes. A connection fails once after a restart, so an error counts as no. */
export async function until(what: string, holds: () => Promise<boolean>): Promise<void> {
  const deadline = Date.now() + LIMIT;
  while (!(await holds().catch(() => false))) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting until ${what}.`);
    await sleep(5);
  }
}
