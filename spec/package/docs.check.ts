/**
 * Compiles each `ts` block of the docs as a module of its own, against the packed library, and runs it on
 * fresh tables. What it prints must equal its `// →` comments.
 */
import fs from 'node:fs';
import path from 'node:path';
import { expect } from 'chai';
import { MongoClient } from 'mongodb';
import { createConnection } from 'mysql2/promise';
import { Client } from 'pg';
import { startActivemq } from '../../throwaway-servers/activemq';
import { startMongodb } from '../../throwaway-servers/mongodb';
import { startMysql } from '../../throwaway-servers/mysql';
import { startPostgres } from '../../throwaway-servers/postgres';
import { startRabbitmq } from '../../throwaway-servers/rabbitmq';
import { type Server, startServer } from '../../throwaway-servers/server';
import { consumer, devDependencies, ORMS, ROOT, run, tarball, tool } from './consumer';

const read = (page: string) => fs.readFileSync(path.join(ROOT, page), 'utf8');

const OFFLINE_PRISMA = { CHECKPOINT_DISABLE: '1', PRISMA_SCHEMA_ENGINE_BINARY: process.execPath };

const [, README_TABLES] = /^```sql\n(.*?)^```/ms.exec(read('README.md'));
const TABLES = `drop table if exists account, audit; ${README_TABLES}`;

const onPostgres = (variable: string, start: () => Promise<Server>) => ({
  variable,
  start,
  setUp: `
    import pg from 'pg';
    import { PgAdapter } from 'rxjs-transactional/pg';
    export const pool = new pg.Pool({ connectionString: process.env.${variable} });
    export const db = new PgAdapter(pool);
    export const close = () => pool.end();`,
  async reset(connectionString: string) {
    const client = new Client({ connectionString });
    await client.connect();
    await client.query(TABLES).finally(() => client.end());
  },
});

/** For each database: what its page takes from its first block, and how to give it fresh data. */
const DATABASES = {
  postgresql: onPostgres('DATABASE_URL', startPostgres),
  // Prisma looks in the schema `public`, which is ours to empty only on a throwaway server.
  prisma: onPostgres('PRISMA_URL', () => startServer('postgres', [])),
  mysql: {
    variable: 'MYSQL_URL',
    start: startMysql,
    setUp: `
      import mysql from 'mysql2/promise';
      import { MysqlAdapter } from 'rxjs-transactional/mysql';
      export const pool = mysql.createPool(process.env.MYSQL_URL!);
      export const db = new MysqlAdapter(pool);
      export const close = () => pool.end();`,
    async reset(uri: string) {
      const connection = await createConnection({ uri, multipleStatements: true });
      await connection.query(TABLES).finally(() => connection.end());
    },
  },
  mongodb: {
    variable: 'MONGODB_URL',
    start: startMongodb,
    setUp: `
      import { MongoClient } from 'mongodb';
      import { MongoAdapter } from 'rxjs-transactional/mongodb';
      export const pool = new MongoClient(process.env.MONGODB_URL!);
      export const db = new MongoAdapter(pool);
      export const close = () => pool.close();`,
    async reset(url: string) {
      const client = new MongoClient(url);
      const accounts = client.db().collection<{ _id: number; balance: number }>('account');
      await accounts.deleteMany();
      await accounts.insertMany([1, 2].map((_id) => ({ _id, balance: 100 }))).finally(() => client.close());
    },
  },
};

const INTEGRATIONS = [
  'amqplib',
  ...Object.values(ORMS),
  '@mikro-orm/postgresql',
  '@prisma/adapter-pg',
  'pg-query-stream',
  'express',
  '@types/express',
  'fastify',
  '@opentelemetry/api',
  '@opentelemetry/sdk-metrics',
  '@opentelemetry/sdk-trace-node',
].map((name) => `${name}@${devDependencies[name]}`);

const MANAGER = `
  import { ReactiveTransactionManager } from 'rxjs-transactional';
  export const tm = new ReactiveTransactionManager(db);`;

const pages = ['README.md', ...fs.readdirSync(path.join(ROOT, 'docs')).map((name) => `docs/${name}`)].filter(
  (page) => page.endsWith('.md'),
);
const blocks = pages.flatMap((page) =>
  [...read(page).matchAll(/^```ts\n(.*?)^```/gms)].map(([, code], index) => ({
    page,
    title: `block ${index + 1} of ${page}`,
    file: `${path.basename(page, '.md')}-${index + 1}`,
    kind: Object.keys(DATABASES).find((name) => page === `docs/${name}.md`) ?? 'postgresql',
    code,
  })),
);

describe('the code in the docs', () => {
  const servers: Server[] = [];
  const env = { FORCE_COLOR: '0' };
  let project: ReturnType<typeof consumer>;

  before(async () => {
    project = consumer(tarball(), 'pg', '@types/pg', 'mysql2', 'mongoose', 'mongodb', ...INTEGRATIONS);
    for (const [kind, { variable, start, setUp }] of Object.entries(DATABASES)) {
      servers.push(await start());
      env[variable] = servers.at(-1).url;
      project.write(`set-up-${kind}.mts`, setUp + MANAGER);
    }
    servers.push(await startRabbitmq());
    env['AMQP_URL'] = servers.at(-1).url;
    servers.push(await startActivemq());
    env['ACTIVEMQ_URL'] = servers.at(-1).url;
    for (const { file, kind, code } of blocks) {
      const borrowed = ['pool', 'db', 'tm'].filter((name) => !code.includes(`const ${name} =`));
      const head = `import { close as closeSetUp, ${borrowed} } from './set-up-${kind}.mjs';`;
      project.write(`${file}.mts`, `${head}\n${code}\nawait closeSetUp();`);
    }
    project.write('schema.prisma', /^```prisma\n(.*?)^```/ms.exec(read('docs/prisma.md'))[1]);
    run(project.folder, tool('prisma'), ['generate'], OFFLINE_PRISMA);
    const filesOf = (some: typeof blocks) => some.map(({ file }) => `${file}.mts`);
    const onOrms = blocks.filter(({ page }) => path.basename(page, '.md') in ORMS);
    project.compile(...filesOf(blocks.filter((block) => !onOrms.includes(block))));
    project.compile('--skipLibCheck', ...filesOf(onOrms));
  });

  after(() => Promise.all(servers.map((server) => server.stop())));

  for (const { title, file, kind, code } of blocks) {
    it(`prints what ${title} says`, async () => {
      for (const [other, { variable, reset }] of Object.entries(DATABASES))
        if (other === kind || code.includes(variable)) await reset(env[variable]);
      const promised = [...code.matchAll(/\/\/ → (.*)/g)].map(([, line]) => line);
      expect(project.node(`${file}.mjs`, env).trimEnd().split('\n')).to.eql(promised);
    });
  }

  it('includes the examples, which type-check against the package', () => {
    for (const folder of ['examples', 'throwaway-servers'])
      fs.cpSync(path.join(ROOT, folder), path.join(project.folder, folder), {
        recursive: true,
        filter: (file) => path.basename(file) !== 'node_modules',
      });
    const flags = ['--strict', '--noEmit', '--module', 'node20', '--types', 'node'];
    expect(
      run(project.folder, tool('tsc'), [
        ...flags,
        ...['bank', 'http', 'two-banks', 'orders', 'jms'].map((name) => `examples/${name}/main.ts`),
      ]),
    ).to.equal('');
  });
});
