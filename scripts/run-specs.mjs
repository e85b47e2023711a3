/**
 * `npm test`: runs the specs in two mocha processes at once, each with servers of its own, since they spend much of
 * their time waiting for those. Its arguments go to both. Mocha's own parallel mode would start the servers for each file.
 *
 * `SPEC_FILES` is a regular expression that chooses among the files. If `FLAKY_LOG` names a file, a process with few
 * failures gets one more try, and what failed only the first time is written there.
 */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import path from 'node:path';

/** About half of the time goes to these. */
const SECOND_HALF = /^spec.(?:distributed|adapters.amqp|integrations.(?:typeorm|sequelize|knex))\b/;

/** More failures than this are no accident. */
const MOST_FLAKY = 5;

const { require: preloads, timeout } = JSON.parse(fs.readFileSync('.mocharc.json', 'utf8'));
const options = [
  ...[...preloads, 'scripts/list-failures.cjs'].map((name) => `--require=${name}`),
  `--timeout=${timeout}`,
  ...process.argv.slice(2),
];

const files = fs
  .readdirSync('spec', { recursive: true })
  .filter((name) => name.endsWith('.spec.ts'))
  .map((name) => path.join('spec', name))
  .filter((file) => new RegExp(process.env.SPEC_FILES ?? '').test(file))
  .sort();
if (files.length === 0) throw new Error('No file of specs matches SPEC_FILES.');

// A server of your own may not have connections for two.
const isSerial =
  availableParallelism() < 2 ||
  ['DATABASE_URL', 'MYSQL_URL', 'MONGODB_URL'].some((name) => process.env[name]);
const groups = isSerial
  ? [files]
  : [false, true].map((is) => files.filter((file) => SECOND_HALF.test(file) === is));

const runs = await Promise.all(
  groups.filter((group) => group.length > 0).map((group, index) => run(group, index > 0)),
);
for (const { held } of runs) process.stdout.write(Buffer.concat(held));

// The failures come last, where a log that is cut short still has them.
const failed = [];
for (const first of runs.filter(({ passed }) => !passed)) {
  const second =
    process.env.FLAKY_LOG && first.failures.length <= MOST_FLAKY ? await run(filesToRepeat(first)) : first;
  if (second.passed) fs.appendFileSync(process.env.FLAKY_LOG, describe(first, 'FLAKY'));
  else failed.push(second);
}
for (const result of failed) process.stdout.write(describe(result, 'FAILED'));
if (failed.length > 0) process.exitCode = 1;

async function run(group, holdsOutput) {
  const folder = fs.mkdtempSync(path.join(tmpdir(), 'rxjs-transactional-specs-'));
  const list = path.join(folder, 'failures');
  fs.writeFileSync(list, '');
  const args = ['node_modules/mocha/bin/mocha.js', '--no-config', ...options, ...group];
  const output = holdsOutput ? 'pipe' : 'inherit';
  const env = { ...process.env, SPEC_FAILURES: list };
  const child = spawn(process.execPath, args, { stdio: ['ignore', output, output], env });
  const held = [];
  for (const stream of [child.stdout, child.stderr]) stream?.on('data', (chunk) => held.push(chunk));
  const [code, signal] = await once(child, 'close');
  const failures = fs
    .readFileSync(list, 'utf8')
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
  fs.rmSync(folder, { recursive: true });
  // Mocha's exit code is its count of failures. Any other means that it did not get to its end.
  if (code !== failures.length)
    failures.push({ title: 'The process', error: `It ended with ${signal ?? code}.` });
  return { group, held, failures, passed: code === 0 };
}

function filesToRepeat({ group, failures }) {
  return failures.every(({ file }) => file) ? [...new Set(failures.map(({ file }) => file))] : group;
}

function describe({ failures }, verdict) {
  const firstLines = (text) => text.split('\n').slice(0, 8).join('\n').slice(0, 1_000);
  return failures
    .map(({ title, error }) => `\n${verdict} on Node.js ${process.version}: ${title}\n${firstLines(error)}\n`)
    .join('');
}
