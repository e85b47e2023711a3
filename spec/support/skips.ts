import type { Suite } from 'mocha';
import { isWithoutServers } from './without-servers';

const skipped = new Map<string, { remedy: string; suites: Suite[] }>();
const independent = new Set<Suite>();

/** A group of specs that is skipped, with a word at the end of the run, if there is a `remedy` to apply first. */
export function describeIfPresent(
  server: string,
  remedy: string | undefined,
  title: string,
  body: (this: Suite) => void,
) {
  if (isWithoutServers) return;
  const suite = (remedy ? describe.skip : describe)(title, body) as Suite;
  independent.add(suite);
  if (remedy) noteSkipped(server, remedy, [suite]);
}

/** Takes out every group that does not name its own server. */
export function skipPostgresSpecs(root: Suite, remedy: string) {
  noteSkipped(
    'PostgreSQL',
    remedy,
    root.suites.filter((suite) => !independent.has(suite)),
  );
  root.suites = root.suites.filter((suite) => independent.has(suite));
}

function noteSkipped(server: string, remedy: string, suites: Suite[]) {
  skipped.set(server, { remedy, suites: [...(skipped.get(server)?.suites ?? []), ...suites] });
}

// After the reporter's last line.
process.on('exit', () => {
  for (const [server, { remedy, suites }] of skipped) {
    const count = suites.reduce((sum, suite) => sum + suite.total(), 0);
    console.log(`Skipped ${count} specs that need ${server}. ${remedy}`);
  }
  // Mocha would overwrite process.exitCode.
  if (skipped.size > 0 && process.env.REQUIRE_SERVERS) process.exit(1);
});
