import fs from 'node:fs';
import os from 'node:os';

export interface Environment {
  readonly date: string;
  readonly hardware: {
    readonly cpu: string;
    readonly cores: number;
    readonly memoryGiB: number;
    readonly system: string;
    readonly loadAtStart: number;
  };
  readonly versions: Readonly<Record<string, string>>;
}

interface Manifest {
  readonly name: string;
  readonly version: string;
  readonly dependencies?: Readonly<Record<string, string>>;
}

const FROM_ROOT = ['rxjs', 'pg', 'mysql2', 'mongodb'];
const ORMS_FROM_ROOT = ['@prisma/client', '@mikro-orm/core', 'sequelize', 'drizzle-orm'];

/** `path` starts from benchmarks/throughput. */
const fileAt = (path: string): URL => new URL(`../${path}`, import.meta.url);
const manifestIn = (folder: string): Manifest =>
  JSON.parse(fs.readFileSync(fileAt(`${folder}/package.json`), 'utf8'));

/** The hardware and the versions. Throws if contenders would not share one copy of their driver. */
export function describeEnvironment(): Environment {
  const doubled = FROM_ROOT.find((name) => fs.existsSync(fileAt(`node_modules/${name}`)));
  if (doubled) throw new Error(`benchmarks/throughput has a ${doubled} of its own. Run npm ci there.`);

  const folders = [
    '../..',
    ...[...FROM_ROOT, ...ORMS_FROM_ROOT].map((name) => `../../node_modules/${name}`),
    ...Object.keys(manifestIn('.').dependencies ?? {}).map((name) => `node_modules/${name}`),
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
