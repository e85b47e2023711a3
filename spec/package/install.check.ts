import fs from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import { startPostgres } from '../../throwaway-servers/postgres';
import type { Database } from '../../throwaway-servers/server';
import { consumer, ORMS, peerDependencies, ROOT, run, scratchFolder, tarball, tool } from './consumer';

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

/** Compiled, and run as far as it needs no server. */
const OTHER_ADAPTERS = `
  import { connect } from 'amqplib';
  import { MongoClient } from 'mongodb';
  import mysql, { type ResultSetHeader } from 'mysql2';
  import type { Observable } from 'rxjs';
  import { ReactiveTransactionManager } from 'rxjs-transactional';
  import { ActiveMqAdapter, type ActiveMqMessage, confirmedPublisher as jmsPublisher } from 'rxjs-transactional/activemq';
  import { AmqpAdapter, type AmqpListenOptions, type AmqpMessage, confirmedPublisher, type Delivery } from 'rxjs-transactional/amqp';
  import { TransactionInterceptor } from 'rxjs-transactional/nestjs';
  import { instrumentTransactions, registerGauges } from 'rxjs-transactional/otel';
  import { MongoAdapter } from 'rxjs-transactional/mongodb';
  import { MysqlAdapter } from 'rxjs-transactional/mysql';

  const pool = mysql.createPool({});
  const callbacks = new MysqlAdapter(pool);
  const promises: MysqlAdapter = new MysqlAdapter(pool.promise());
  callbacks.use((connection) => connection.query('select 1').stream());
  const pinged$: Observable<void> = promises.use((connection) => connection.ping());
  const written$: Observable<[ResultSetHeader, unknown]> = promises.execute<ResultSetHeader>('do ?', [1]);

  const mongo = new MongoAdapter(new MongoClient('mongodb://127.0.0.1:1'), { writeConcern: { w: 'majority' } });
  const accounts = mongo.collection<{ _id: number; balance: number }>('account');
  const found$: Observable<{ balance: number } | null> = accounts.findOneAndUpdate({ _id: 1 }, { $inc: { balance: 1 } });
  const balances$: Observable<number[]> = accounts.distinct('balance');
  accounts.readBatches({ balance: 0 }, (batch) => batch[0]?.balance.toFixed());
  // @ts-expect-error Documents are typed.
  accounts.insertOne({ _id: 1, balance: 'much' });
  // @ts-expect-error The session is the transaction's.
  () => accounts.findOne({}, { session: undefined });
  async (url: string) => {
    const mq = new AmqpAdapter(await connect(url));
    const deliveries$: Observable<Delivery> = mq.consume('in', { prefetch: 1 });
    const listening: AmqpListenOptions = { manager: new ReactiveTransactionManager(mq), concurrency: 2 };
    const handled$: Observable<AmqpMessage> = mq.listen('in', ({ content }, tx) => content.length + tx.attempt, listening);
    const sent$: Observable<void> = mq.sendToQueue('out', 'text', { messageId: 'id' });
    // @ts-expect-error The options are amqplib's.
    mq.publish('', 'out', 'text', { persistant: true });
    new ReactiveTransactionManager(mq);
    confirmedPublisher(await connect(url, { recovery: true }), { exchange: 'events' });
  };
  const jms = new ActiveMqAdapter({ url: 'tcp://127.0.0.1:1' });
  const toJms: ReturnType<typeof confirmedPublisher> = jmsPublisher(jms);
  const handled$: Observable<ActiveMqMessage> = jms.listen('in', ({ body, properties }) => jms.send('out', body, { properties }));
  // @ts-expect-error A body is a string or bytes.
  () => jms.send('out', { id: 1 });
  new ReactiveTransactionManager(jms);
  const tm = new ReactiveTransactionManager(promises);
  new TransactionInterceptor(tm);
  instrumentTransactions()();
  registerGauges({ managers: { tm } })();
  console.log(callbacks.name, mongo.name, AmqpAdapter.name);`;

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
    return project;
  }

  function checkWithPeers(versionOf: (range: string) => string) {
    // The specs run on the ORMs' oldest and newest versions, and the docs are compiled against their types.
    const peers = Object.entries(peerDependencies)
      .filter(([name]) => !Object.values(ORMS).includes(name))
      .map(([name, range]) => `${name}@${versionOf(range)}`);
    const project = checkWithPg(tarball(), ...peers);
    project.write('others.mts', OTHER_ADAPTERS);
    project.compile('others.mts');
    expect(project.node('others.mjs')).to.equal('MySQL MongoDB AmqpAdapter\n');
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
      `import core = require('rxjs-transactional');
      import testing = require('rxjs-transactional/testing');
      console.log(Object.keys({ ...core, ...testing }).join());`,
    );
    project.compile('main.cts');
    const exported = project.node('main.cjs').trim().split(',');
    expect(exported.filter((name) => !name.endsWith('Error'))).to.have.members([
      'batchIndexOf',
      'ReactiveTransactionManager',
      'RecordingAdapter',
      'RoutingAdapter',
      'TestTransaction',
      'TransactionLocal',
      'Transactional',
      'conformanceSuite',
      'currentTransaction',
      'keepContext',
      'reportLongTransactions',
      'statement',
      'transactional',
      'whenCommitted',
      'whenRolledBack',
      'withTransactions',
      'within',
    ]);
  });

  it('has an entry point for each ORM, which loads no ORM and no driver', () => {
    const project = consumer(tarball());
    const entryPoints = Object.keys(ORMS).map((name) => `...(await import('rxjs-transactional/${name}'))`);
    project.write('main.mjs', `console.log(Object.keys({ ${entryPoints} }).join());`);
    const exported = project.node('main.mjs').trim().split(',');
    expect(
      exported.filter((name) => !['default', '__esModule', 'module.exports'].includes(name)),
    ).to.have.members([
      'adapterOf',
      'joinTypeOrm',
      'joinPrisma',
      'joinMikroOrm',
      'joinSequelize',
      'joinKysely',
      'joinKnex',
      'joinDrizzle',
    ]);
  });

  it('is one instance by import and by require, with the newest peers', () => {
    checkWithPeers((range) => range);
  });

  it('is so with the oldest peers too', () => {
    checkWithPeers((range) => /[\d.]+/.exec(range)[0]);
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
