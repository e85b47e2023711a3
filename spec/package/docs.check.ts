/**
 * Compiles each `ts` block of the docs as a module of its own, against the packed library, and runs it on
 * fresh tables. What it prints must equal its `// →` comments.
 */
import fs from 'node:fs';
import path from 'node:path';
import { expect } from 'chai';
import { Client } from 'pg';
import { startPostgres } from '../../examples/throwaway-servers/postgres';
import type { Database } from '../../examples/throwaway-servers/server';
import { consumer, ROOT, run, tarball, tool } from './consumer';

/** What the pages take from the README's set-up. */
const SET_UP = `
  import pg from 'pg';
  import { ReactiveTransactionManager } from 'rxjs-transactional';
  import { PgAdapter } from 'rxjs-transactional/pg';
  export const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL, allowExitOnIdle: true });
  export const db = new PgAdapter(pool);
  export const tm = new ReactiveTransactionManager(db);`;

const TABLES = `
  drop table if exists account, audit;
  create table account (id int primary key, balance int not null check (balance >= 0));
  create table audit (note text not null);
  insert into account values (1, 100), (2, 100);`;

const pages = ['README.md', ...fs.readdirSync(path.join(ROOT, 'docs')).map((name) => `docs/${name}`)];
const blocks = pages.flatMap((page) =>
  [...fs.readFileSync(path.join(ROOT, page), 'utf8').matchAll(/^```ts\n(.*?)^```/gms)].map(
    ([, code], index) => ({
      title: `block ${index + 1} of ${page}`,
      file: `${path.basename(page, '.md')}-${index + 1}`,
      code,
    }),
  ),
);

describe('the code in the docs', () => {
  let database: Database, client: Client, project: ReturnType<typeof consumer>;

  before(async () => {
    database = await startPostgres();
    client = new Client({ connectionString: database.url });
    await client.connect();
    project = consumer(tarball(), 'pg', '@types/pg');
    project.write('set-up.mts', SET_UP);
    for (const { file, code } of blocks) {
      const borrowed = ['pool', 'db', 'tm'].filter((name) => !code.includes(`const ${name} =`));
      project.write(`${file}.mts`, `import { ${borrowed} } from './set-up.mjs';\n${code}`);
    }
    project.compile(...blocks.map(({ file }) => `${file}.mts`));
  });

  after(async () => {
    await client.end();
    await database.stop();
  });

  for (const { title, file, code } of blocks) {
    it(`prints what ${title} says`, async () => {
      await client.query(TABLES);
      const promised = [...code.matchAll(/\/\/ → (.*)/g)].map(([, line]) => line);
      const printed = project.node(`${file}.mjs`, { DATABASE_URL: database.url, FORCE_COLOR: '0' });
      expect(printed.trimEnd().split('\n')).to.eql(promised);
    });
  }

  it('includes the examples, which type-check against the package', () => {
    fs.cpSync(path.join(ROOT, 'examples'), path.join(project.folder, 'examples'), { recursive: true });
    const flags = ['--strict', '--noEmit', '--module', 'node20', '--types', 'node'];
    expect(run(project.folder, tool('tsc'), [...flags, 'examples/bank/main.ts'])).to.equal('');
  });
});
