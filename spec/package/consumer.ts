import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import manifest from '../../package.json';

export const ROOT = path.resolve(__dirname, '../..');
export const { devDependencies, peerDependencies } = manifest;

/** The entry point of each ORM, and its package. Some of those do not pass `tsc` without `--skipLibCheck`. */
export const ORMS = {
  typeorm: 'typeorm',
  prisma: '@prisma/client',
  'mikro-orm': '@mikro-orm/core',
  sequelize: 'sequelize',
  kysely: 'kysely',
  knex: 'knex',
  drizzle: 'drizzle-orm',
};

const folders: string[] = [];
process.on('exit', () => folders.forEach((folder) => fs.rmSync(folder, { recursive: true, force: true })));

export function scratchFolder() {
  folders.push(fs.mkdtempSync(path.join(tmpdir(), 'rxjs-transactional-package-')));
  return folders.at(-1);
}

/** Runs a command and returns its output, which a failure shows in full. */
export function run(cwd: string, command: string, args: string[], env = {}) {
  try {
    return execFileSync(command, args, {
      cwd,
      encoding: 'utf8',
      stdio: 'pipe',
      env: { ...process.env, ...env },
    });
  } catch (error) {
    throw new Error(`${command} ${args.join(' ')} failed:\n${error.stdout}${error.stderr}`, { cause: error });
  }
}

export const tool = (name: string) => path.join(ROOT, 'node_modules/.bin', name);

let packed: string | undefined;

export function tarball() {
  if (!packed) {
    const folder = scratchFolder();
    run(ROOT, 'npm', ['pack', '--pack-destination', folder]);
    packed = path.join(folder, fs.readdirSync(folder)[0]);
  }
  return packed;
}

/** An empty project outside the checkout, with `packages` installed. */
export function consumer(...packages: string[]) {
  const folder = scratchFolder();
  const write = (name: string, text: string) => fs.writeFileSync(path.join(folder, name), text);
  write('package.json', '{ "private": true }');
  run(folder, 'npm', [
    'install',
    '--allow-git=all',
    '--no-audit',
    `@types/node@${devDependencies['@types/node']}`,
    ...packages,
  ]);
  return {
    folder,
    write,
    node: (file: string, env?) => run(folder, process.execPath, [file], env),
    /** Type-checks strictly, the packages' own declarations included, and writes JavaScript beside the files. */
    compile: (...filesAndFlags: string[]) =>
      run(folder, tool('tsc'), [
        '--strict',
        '--exactOptionalPropertyTypes',
        '--module',
        'node20',
        '--target',
        'es2022',
        '--types',
        'node',
        ...filesAndFlags,
      ]),
  };
}
