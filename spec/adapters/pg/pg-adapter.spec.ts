import { expect } from 'chai';
import { Client, Query } from 'pg';
import { catchError, concat, EMPTY, forkJoin } from 'rxjs';
import { IllegalTransactionStateError, transactional } from '../../../lib';
import { PgAdapter } from '../../../lib/adapters/pg';
import { setUp, SLEEP } from '../../support/fixture';
import { boom$, failure, value, values, watch } from '../../support/observe';
import { committed, untilSleeping } from '../../support/server';

describe('PgAdapter', () => {
  it("emits pg's result for text, values and configs", async () => {
    const { db } = setUp();
    const hostile = "'); drop table item; -- 名前 🙂";
    const result = await value(db.query('select $1::text as text', [hostile]));
    expect([result.command, result.rowCount, result.rows]).to.eql(['SELECT', 1, [{ text: hostile }]]);
    const config = Object.freeze({ name: 'pair', text: 'select $1::int, 2', values: [1], rowMode: 'array' });
    expect((await value(db.query(config))).rows).to.eql([[1, 2]]);
    expect((await value(db.query(config, [5]))).rows).to.eql([[5, 2]]);
  });

  it('reads a config whose text is a getter, as tagged templates make', async () => {
    class Template {
      values = [7];
      get text() {
        return 'select $1::int as n';
      }
    }
    expect((await value(setUp().db.query(new Template()))).rows).to.eql([{ n: 7 }]);
  });

  it('sends the values as they were when query() was called', async () => {
    const { db } = setUp();
    const reused = [1];
    const first$ = db.query('select $1::int as n', reused);
    reused[0] = 2;
    expect((await value(first$)).rows).to.eql([{ n: 1 }]);
  });

  for (const isolation of [
    'read uncommitted',
    'read committed',
    'repeatable read',
    'serializable',
  ] as const) {
    it(`begins at ${isolation}`, async () => {
      const { tm, scalar } = setUp();
      expect(
        await value(scalar('show transaction_isolation').pipe(transactional(tm, { isolation }))),
      ).to.equal(isolation);
    });
  }

  it('has the server refuse a write in a read-only transaction', async () => {
    const { tm, insert } = setUp();
    expect((await failure(insert(1).pipe(transactional(tm, { readOnly: true })))).code).to.equal('25006');
  });

  it('gives the next transaction on the connection the defaults again', async () => {
    const { tm, scalar, pid$ } = setUp({ max: 1 });
    const settings$ = forkJoin([
      pid$,
      scalar('show transaction_isolation'),
      scalar('show transaction_read_only'),
    ]);
    const [pid, ...first] = await value(
      settings$.pipe(transactional(tm, { isolation: 'SERIALIZABLE', readOnly: true })),
    );
    expect(first).to.eql(['serializable', 'on']);
    expect(await value(settings$.pipe(transactional(tm)))).to.eql([pid, 'read committed', 'off']);
  });

  it('puts no name into SQL', async () => {
    const { tm, insert, sent } = setUp();
    const name = 'x; drop table item';
    await values(
      insert(1).pipe(transactional(tm, { name, propagation: 'NESTED' }), transactional(tm, { name })),
    );
    expect(sent.join()).to.not.include('drop');
  });

  it('does not pass on the locks of a use() callback that was cut off', async () => {
    const { tm, db, scalar } = setUp({ max: 1 });
    const locking$ = db.use(async (client) => {
      await client.query('select pg_advisory_lock(1)');
      await client.query(SLEEP).finally(() => client.query('select pg_advisory_unlock(1)'));
    });
    const run = watch(locking$.pipe(transactional(tm)));
    await untilSleeping();
    run.unsubscribe();
    const held$ = scalar(
      "select count(*)::int from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()",
    );
    expect(await value(held$)).to.equal(0);
  });

  it('leaves no listener on a client that it gives back', async () => {
    const { tm, insert, pool } = setUp({ max: 1 });
    const client = await pool.connect();
    client.release();
    const listeners = () =>
      [client, client.connection].map((emitter) =>
        emitter.eventNames().map((name) => [name, emitter.listenerCount(name)]),
      );
    const before = listeners();
    await values(insert(1).pipe(transactional(tm)));
    expect(listeners()).to.eql(before);
  });

  it("works behind a query that the pool's connect handler started", async () => {
    const { tm, scalar, pool } = setUp();
    pool.on('connect', (client) => void client.query("set timezone = 'Asia/Tokyo'"));
    expect(await value(scalar('show timezone').pipe(transactional(tm)))).to.equal('Asia/Tokyo');
  });

  it("works on a pool with pg's pipeline option", async () => {
    const { tm, insert } = setUp({ max: 1, pool: { pipeline: true } });
    const nested$ = insert(1).pipe(
      transactional(tm, { propagation: 'NESTED' }),
      catchError(() => EMPTY),
    );
    await values(concat(insert(1), nested$, insert(2)).pipe(transactional(tm)));
    await failure(concat(insert(3), boom$).pipe(transactional(tm)));
    expect(await committed()).to.eql([1, 2]);
  });

  for (const knowsStatus of [true, false]) {
    it(`never commits a transaction that other code left on a pooled client${knowsStatus ? '' : ', on an older pg'}`, async () => {
      const { tm, insert, pool, counts } = setUp({ max: 1 });
      const client = await pool.connect();
      await client.query('BEGIN; insert into item values (1)');
      if (!knowsStatus) client.getTransactionStatus = undefined;
      client.release();
      const { error } = await watch(insert(2).pipe(transactional(tm))).ended;
      expect(error?.constructor).to.equal(
        client.getTransactionStatus ? undefined : IllegalTransactionStateError,
      );
      expect(await committed()).to.eql(error ? [] : [2]);
      expect(counts.destroyed).to.equal(1);
    });
  }

  it('refuses a BEGIN of your own outside a transaction, and does not pool its connection', async () => {
    const { db, counts } = setUp();
    const sql = 'BEGIN; insert into item values (1)';
    expect(await failure(db.query(sql))).to.be.instanceOf(IllegalTransactionStateError);
    expect(await failure(db.use((client) => client.query(sql)))).to.be.instanceOf(
      IllegalTransactionStateError,
    );
    expect(counts.destroyed).to.equal(2);
    await value(db.query('BEGIN; insert into item values (2); COMMIT'));
    expect(await committed()).to.eql([2]);
  });

  it('keeps the connection after an error outside a transaction', async () => {
    const { db, counts } = setUp();
    expect((await failure(db.query('nonsense'))).code).to.equal('42601');
    expect(counts.destroyed).to.equal(0);
  });

  it('passes on the error of a value that pg cannot encode, and serves the next transaction', async () => {
    const { tm, db, insert } = setUp({ max: 1 });
    const work$ = concat(insert(1), db.query('select $1::json', [{ n: 1n }])).pipe(transactional(tm));
    expect((await failure(work$)).message).to.include('BigInt');
    await values(insert(2).pipe(transactional(tm)));
    expect(await committed()).to.eql([2]);
  });

  it("stops the statement and fails the transaction after pg's query_timeout, even if swallowed", async () => {
    const { tm, db, insert } = setUp({ pool: { query_timeout: 200 } });
    const work$ = concat(insert(1), db.query(SLEEP).pipe(catchError(() => EMPTY))).pipe(transactional(tm));
    expect((await failure(work$)).message).to.equal('Query read timeout');
    expect(await committed()).to.eql([]);
  });

  it('names what is wrong with its arguments, and shows no parameter', () => {
    const { db, pool } = setUp();
    expect(() => new PgAdapter(new Client())).to.throw(
      TypeError,
      /got an instance of Client, expected a pg.Pool/,
    );
    expect(() => new PgAdapter('postgres://user:secret@host/db')).to.throw(
      TypeError,
      /^(?!.*secret).*expected a pg.Pool/,
    );
    expect(() => new PgAdapter(pool, { timeout: 1 })).to.throw(TypeError, /"timeout".*acquireTimeout/);
    expect(() => db.query(undefined)).to.throw(TypeError, 'SQL text');
    expect(() => db.query('select $1', 'secret')).to.throw(TypeError, /^(?!.*secret).*expected an array/);
    expect(() => db.query(new Query('select'))).to.throw(TypeError, 'readBatches()');
    expect(() => db.use('select')).to.throw(TypeError, 'a function');
  });
});
