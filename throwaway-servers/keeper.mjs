/**
 * Runs a throwaway server for as long as its standard input stays open, and prints its URL.
 * The pipe closes however the parent ends, SIGKILL included, so nothing is ever left behind.
 * An empty line on standard input crashes the server and starts it again, with the same data and port.
 * Any other is an order for a server that takes them. Either way the URL is printed again when it is done.
 *
 * Its arguments are the name of a recipe in `recipes/`, and settings for that server.
 */
import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:net';
import { setPriority, tmpdir } from 'node:os';
import path from 'node:path';
import { createInterface } from 'node:readline';

const [name, ...settings] = process.argv.slice(2);
const home = fs.mkdtempSync(path.join(tmpdir(), `rxjs-transactional-${name}-`));
// Database servers refuse to run as root.
const account = process.getuid?.() === 0 ? { uid: idOfNobody('-u'), gid: idOfNobody('-g') } : undefined;
const spawnOptions = { ...account, cwd: home, env: { PATH: process.env.PATH, LC_ALL: 'C' } };
let launch, server, startupLog;
let isRestarting = false;

process.on('exit', () => fs.rmSync(home, { recursive: true, force: true, maxRetries: 5 }));
process.stdout.on('error', stop);
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, stop);
createInterface(process.stdin)
  .on('line', (line) => (line ? order(line) : restart()))
  .on('close', stop);

const { prepare } = await import(`./recipes/${name}.mjs`);
launch = await prepare({
  home,
  settings,
  run,
  freePort,
  port: await freePort(),
  password: randomBytes(16).toString('hex'),
});
do await serve();
while (isRestarting);
process.exit();

async function serve() {
  isRestarting = false;
  handOverHome();
  server = spawn(launch.command, launch.args, {
    ...spawnOptions,
    env: { ...spawnOptions.env, ...launch.env },
    stdio: [launch.takesOrders ? 'pipe' : 'ignore', 'pipe', 'pipe'],
  });
  if (launch.priority) raisePriority();
  startupLog = '';
  const onOutput = (chunk) => {
    if (startupLog === undefined) return;
    startupLog += chunk;
    if (!startupLog.includes(launch.readyWhen)) return;
    startupLog = undefined;
    console.log(launch.url);
  };
  server.stdout.on('data', onOutput);
  server.stderr.on('data', onOutput);
  await once(server, 'close');
  if (startupLog && !server.killed) console.error(startupLog);
}

function raisePriority() {
  try {
    setPriority(server.pid, launch.priority);
  } catch {
    // Only a privileged account may, and the server works without.
  }
}

function order(line) {
  startupLog = '';
  server.stdin.write(`${line}\n`);
}

function restart() {
  isRestarting = true;
  server.kill(launch.crashSignal);
}

function stop() {
  isRestarting = false;
  // No orderly shutdown: the data is about to be deleted.
  if (server) server.kill(launch.crashSignal);
  else process.exit();
}

/** Runs one of the server's set-up tools. */
function run(command, args) {
  handOverHome();
  execFileSync(command, args, { ...spawnOptions, stdio: 'pipe' });
}

function handOverHome() {
  if (account) execFileSync('chown', ['-hR', `${account.uid}:${account.gid}`, home]);
}

function idOfNobody(flag) {
  return Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
}

async function freePort() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  return String(port);
}
