/** Runs each scenario under the real instrumentation of pg, and prints who became whose child. */
import { exporter, instrumentation, provider } from './instrumented-sdk';
import { trace } from '@opentelemetry/api';
import { Pool } from 'pg';
import { concat, concatMap, lastValueFrom as value, merge, Subject, take, throwError } from 'rxjs';
import { ReactiveTransactionManager, transactional, within } from '../../../lib';
import { instrumentTransactions } from '../../../lib/integrations/otel';
import { PgAdapter } from '../../../lib/adapters/pg';

const under = (name: string, work: () => Promise<unknown>) =>
  trace.getTracer('app').startActiveSpan(name, (span) => work().finally(() => span.end()));
const ignore = () => undefined;

function setUp(poolOptions = {}, adapterOptions = {}) {
  const pool = new Pool({ connectionString: process.env.DATABASE_URL, ...poolOptions });
  const db = new PgAdapter(pool, adapterOptions);
  const tm = new ReactiveTransactionManager(db);
  const q = (label: string) => db.query(`select $1::int -- ${label}`, [1]);
  const tx = (name: string, options = {}) => transactional(tm, { name, ...options });
  return { pool, db, tm, q, tx };
}

async function crowd({ pool, q, tx }) {
  const work = (name) => value(merge(q(`${name}1`), q(`${name}2`)).pipe(tx(name)));
  await Promise.all(['a', 'b', 'c'].map((name) => under(`request ${name}`, () => work(name))));
  await pool.end();
}

const SCENARIOS = {
  crowd: () => crowd(setUp({ max: 1 })),
  pipelinedCrowd: () => crowd(setUp({ max: 1, pipeline: true }, { prepare: true })),

  async subject() {
    const { pool, db, tm, q, tx } = setUp();
    const hot = new Subject<string>();
    const lent = (label) => db.use((client) => client.query(`select 1 -- ${label}`));
    const detached = (label) => q(label).pipe(tx('none', { propagation: 'NOT_SUPPORTED' }));
    const work = (from) => merge(q(`${from} query`), lent(`${from} use`), detached(`${from} detached`));
    const listening = value(hot.pipe(take(1), concatMap(work), tx('listener')));
    await tm.run(() => hot.next('hot'), { name: 'emitter' });
    await listening;
    await pool.end();
  },

  async scopes() {
    const { pool, tm, q, tx } = setUp();
    const work = async (transaction) => {
      transaction.beforeCommit(() => q('before'));
      transaction.afterCommit(() => q('after'));
      await value(q('joined').pipe(tx('joiner')));
      await value(q('nested').pipe(tx('savepoint', { propagation: 'NESTED' })));
      await value(
        concat(q('new'), q('within').pipe(within(transaction))).pipe(
          tx('inner', { propagation: 'REQUIRES_NEW' }),
        ),
      );
      await under('repository', () => value(q('own')));
    };
    await under('request', () => value(concat(tm.execute(work, { name: 'outer' }), q('later'))));
    await pool.end();
  },

  async manual() {
    const { pool, tm, q } = setUp();
    const transaction = await under('begin', () => value(tm.getTransaction({ name: 'manual' })));
    await under('work', () => value(q('manual').pipe(within(transaction))));
    await under('end', () => value(tm.rollback(transaction)));
    await pool.end();
  },

  async sockets() {
    const { pool, q, tx } = setUp({ max: 1 });
    instrumentation.setConfig({ ignoreConnectSpans: true });
    let client;
    pool.on('connect', (opened) => (client = opened));
    await under('request', () => value(q('first').pipe(tx('opener'))));
    // A listener of the client runs in the context of its socket.
    client.on('notice', () => trace.getTracer('app').startSpan('on the socket').end());
    await client.query("do $$ begin raise notice 'hello'; end $$ -- notice");
    await pool.end();
  },

  async commented() {
    const { pool, db, tx } = setUp();
    instrumentation.setConfig({ addSqlCommenterCommentToQueries: true });
    const insert = (id) => db.query('insert into item values ($1)', [id]);
    await value(concat(insert(1), insert(2)).pipe(tx('kept')));
    await value(concat(insert(3), throwError(Error)).pipe(tx('undone'))).catch(ignore);
    await pool.end();
  },
};

async function main() {
  instrumentTransactions();
  const families = {};
  for (const [scenario, run] of Object.entries(SCENARIOS)) {
    await run();
    await provider.forceFlush();
    const spans = exporter.getFinishedSpans();
    const children = (families[scenario] = {});
    for (const { name, attributes, parentSpanContext } of spans) {
      if (name.endsWith('.connect')) continue;
      const parent = spans.find((span) => span.spanContext().spanId === parentSpanContext?.spanId);
      const label = String(attributes['db.query.text'] ?? name).replace(/.* -- /, '');
      (children[parent?.name ?? 'root'] ??= []).push(label);
    }
    exporter.reset();
  }
  console.log(JSON.stringify(families));
}

void main();
