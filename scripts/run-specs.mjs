/**
 * `npm test`: runs the specs in two mocha processes at once, each with servers of its own, since they spend much of
 * their time waiting for those. Its arguments go to both. Mocha's own parallel mode would start the servers for each file.
 */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { availableParallelism } from 'node:os';
import path from 'node:path';

/** About half of the time goes to these. */
const SECOND_HALF = /^spec.(?:distributed|adapters.amqp|integrations.(?:typeorm|sequelize|knex))\b/;

const { require: preloads, timeout } = JSON.parse(fs.readFileSync('.mocharc.json', 'utf8'));
const options = [
  ...preloads.map((name) => `--require=${name}`),
  `--timeout=${timeout}`,
  ...process.argv.slice(2),
];

const files = fs
  .readdirSync('spec', { recursive: true })
  .filter((name) => name.endsWith('.spec.ts'))
  .map((name) => path.join('spec', name))
  .sort();

// A server of your own may not have connections for two.
const isSerial =
  availableParallelism() < 2 ||
  ['DATABASE_URL', 'MYSQL_URL', 'MONGODB_URL'].some((name) => process.env[name]);
const groups = isSerial
  ? [files]
  : [false, true].map((is) => files.filter((file) => SECOND_HALF.test(file) === is));

const runs = groups
  .filter((group) => group.length > 0)
  .map((group, index) => {
    const args = ['node_modules/mocha/bin/mocha.js', '--no-config', ...options, ...group];
    const output = index === 0 ? 'inherit' : 'pipe';
    const child = spawn(process.execPath, args, { stdio: ['ignore', output, output] });
    const held = [];
    for (const stream of [child.stdout, child.stderr]) stream?.on('data', (chunk) => held.push(chunk));
    return { held, closed: once(child, 'close') };
  });

for (const { held, closed } of runs) {
  const [code] = await closed;
  process.stdout.write(Buffer.concat(held));
  if (code !== 0) process.exitCode = 1;
}
