import fs from 'node:fs';
import os from 'node:os';

const FROM_ROOT = ['rxjs', 'pg', 'mysql2', 'mongodb'];

const fileAt = (path) => new URL(path, import.meta.url);
const manifestIn = (folder) => JSON.parse(fs.readFileSync(fileAt(`${folder}/package.json`), 'utf8'));

/** The hardware and the versions. Throws if contenders would not share one copy of their driver. */
export function describeEnvironment() {
  const doubled = FROM_ROOT.find((name) => fs.existsSync(fileAt(`node_modules/${name}`)));
  if (doubled) throw new Error(`benchmarks/throughput has a ${doubled} of its own. Run npm ci there.`);

  const folders = [
    '../..',
    ...FROM_ROOT.map((name) => `../../node_modules/${name}`),
    ...Object.keys(manifestIn('.').dependencies).map((name) => `node_modules/${name}`),
  ];
  return {
    date: new Date().toISOString(),
    hardware: {
      cpu: os.cpus()[0]?.model.trim() ?? 'unknown',
      cores: os.availableParallelism(),
      memoryGiB: Math.round(os.totalmem() / 2 ** 30),
      system: `${os.type()} ${os.arch()}`,
      loadAtStart: os.loadavg()[0],
    },
    versions: {
      'Node.js': process.versions.node,
      ...Object.fromEntries(folders.map(manifestIn).map(({ name, version }) => [name, version])),
    },
  };
}
