import fs from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import { startPostgres } from '../../examples/throwaway-servers/postgres';
import type { Database } from '../../examples/throwaway-servers/server';
import { consumer, peerDependencies, ROOT, run, scratchFolder, tarball, tool } from './consumer';

const REQUIRING = `
  import { lastValueFrom } from 'rxjs';
  import { PgAdapter } from 'rxjs-transactional/pg';
  export { currentTransaction } from 'rxjs-transactional';
  export const xid = async (db: PgAdapter) =>
    (await lastValueFrom(db.query<{ xid: string }>('select txid_current() as xid'))).rows[0].xid;`;

const IMPORTING = `
  import pg from 'pg';
  import { type Observable, of } from 'rxjs';
  import { currentTransaction, ReactiveTransactionManager } from 'rxjs-transactional';
  import { PgAdapter } from 'rxjs-transactional/pg';
  import * as required from './requiring.cjs';

  const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL! });
  const db = new PgAdapter(pool);
  const tm = new ReactiveTransactionManager(db);
  const xids: string[] = await tm.run(async () => [await required.xid(db), await required.xid(db)]);
  console.log(xids[0] === xids[1], required.currentTransaction === currentTransaction);
  await pool.end();
  const flip = Math.random() > 0.5;
  const mixed$: Observable<number | string> = tm.execute(() => (flip ? of(1) : of('a')));
  const lent$: Observable<number | undefined> = db.use(async () => (flip ? of(1) : undefined));
  tm.execute(() => mixed$, { timeout: undefined, retry: { count: 1, when: (error: Error) => !!error.message } });
  // @ts-expect-error The types are real, and not any.
  () => tm.run(() => 1, { isolation: 'strongest' });`;

describe('the package', () => {
  let database: Database;
  before(async () => (database = await startPostgres()));
  after(() => database.stop());

  function checkWithPg(...packages: string[]) {
    const project = consumer(...packages);
    project.write('requiring.cts', REQUIRING);
    project.write('importing.mts', IMPORTING);
    project.compile('importing.mts');
    expect(project.node('importing.mjs', { DATABASE_URL: database.url })).to.equal('true true\n');
  }

  it('is clean under publint and attw', () => {
    expect(run(ROOT, tool('publint'), ['run', tarball(), '--strict'])).to.include('All good');
    expect(run(ROOT, tool('attw'), [tarball()])).to.include('No problems found');
  });

  it('works with types and no driver, and exports what it promises', () => {
    const project = consumer(tarball());
    const installed = fs
      .readdirSync(path.join(project.folder, 'node_modules'))
      .filter((name) => /^\w/.test(name));
    expect(installed).to.have.members(['rxjs', 'rxjs-transactional', 'tslib', 'undici-types']);
    project.write(
      'main.cts',
      "import core = require('rxjs-transactional'); console.log(Object.keys(core).join());",
    );
    project.compile('main.cts');
    const exported = project.node('main.cjs').trim().split(',');
    expect(exported.filter((name) => !name.endsWith('Error'))).to.have.members([
      'ReactiveTransactionManager',
      'currentTransaction',
      'keepContext',
      'statement',
      'transactional',
      'within',
    ]);
  });

  it('is one instance by import and by require, with the newest peers', () => {
    checkWithPg(tarball(), ...Object.entries(peerDependencies).map(([name, range]) => `${name}@${range}`));
  });

  it('is so with the oldest peers too', () => {
    checkWithPg(
      tarball(),
      ...Object.entries(peerDependencies).map(([name, range]) => `${name}@${range.slice(1)}`),
    );
  });

  it('builds itself when installed from a git URL', () => {
    const repository = scratchFolder();
    for (const file of run(ROOT, 'git', ['ls-files', '-z']).split('\0').filter(Boolean)) {
      fs.cpSync(path.join(ROOT, file), path.join(repository, file));
    }
    const git = (...args) =>
      run(repository, 'git', ['-c', 'user.name=spec', '-c', 'user.email=spec@example.com', ...args]);
    git('init');
    git('add', '.');
    git('commit', '--no-gpg-sign', '-m', 'Snapshot');
    checkWithPg(`git+${pathToFileURL(repository)}`, 'pg', '@types/pg');
  });
});
