import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect } from 'chai';
import { MongoClient } from 'mongodb';
import { concat, concatMap, defer, map, merge, Subject, take } from 'rxjs';
import {
  CannotCreateTransactionError,
  currentTransaction,
  IllegalTransactionStateError,
  ImplicitCommitError,
  PoolDeadlockError,
  TransactionClosedError,
  TransactionTimeoutError,
  transactional,
  UnexpectedRollbackError,
  within,
} from '../../lib';
import { MongoAdapter } from '../../lib/adapters/mongodb';
import { RecordingAdapter, TestTransaction } from '../../lib/testing';
import { afterSpec, manage } from '../support/clean-up';
import { PG_PATHS, setUp, SLEEP } from '../support/fixture';
import * as mysql from '../support/mysql';
import { boom, boom$, deferred, failure, hang, ids, swallow, value, values, watch } from '../support/observe';
import * as postgres from '../support/server';

const NEW = { propagation: 'REQUIRES_NEW' } as const;
const NESTED = { propagation: 'NESTED' } as const;

const onPostgres = (path = {}) => ({
  setUp: (setup) => setUp({ ...path, ...setup, adapter: { ...path.adapter, ...setup.adapter } }),
  rowsOf: ({ rows }) => rows,
  committed: postgres.committed,
  sleep: SLEEP,
  untilSleeping: postgres.untilSleeping,
  kill: async ({ pid$ }) => postgres.terminate(await value(pid$)),
});

const onMysql = (pool = {}) => ({
  setUp: (setup) => mysql.setUp({ pool, ...setup }),
  rowsOf: ([rows]) => rows,
  committed: mysql.committed,
  sleep: mysql.SLEEP,
  untilSleeping: mysql.untilSleeping,
  kill: async ({ id$ }) => mysql.look(`kill ${await value(id$)}`),
});

async function begin(server, { options = undefined, ...setup } = {}) {
  const fixture = server.setUp(setup);
  const test = new TestTransaction(fixture.db, options);
  afterSpec('managers', () => test.end());
  await test.begin();
  const read$ = fixture.db
    .query('select id from item order by id')
    .pipe(map((result) => server.rowsOf(result).map(({ id }) => id)));
  const scope = (options, ...steps) => concat(...steps).pipe(transactional(fixture.tm, options));
  return { ...fixture, test, read$, scope, seen: () => value(read$) };
}

function behavesOn(server) {
  it('shows the test what its code committed, shows nobody else, and leaves nothing', async () => {
    const { db, test, insert, scope, seen } = await begin(server);
    await values(concat(insert(1), scope({}, insert(2))));
    expect(await seen()).to.eql([1, 2]);
    expect(await server.committed()).to.eql([]);
    await test.end();
    expect(await seen()).to.eql([]);
    expect(Object.keys(db)).not.to.include('connect');
    await value(insert(3));
    expect(await server.committed()).to.eql([3]);
  });

  it('commits when flagged, and rolls back again after a restart', async () => {
    const { test, insert, seen } = await begin(server);
    await value(insert(1));
    test.flagForCommit();
    await test.end();
    expect(test.isActive).to.equal(false);
    await test.begin();
    await value(insert(2));
    expect(await seen()).to.eql([1, 2]);
    await test.end();
    expect(await server.committed()).to.eql([1]);
  });

  it('lets outermost transactions roll back by themselves, retry and fire their hooks', async () => {
    const { tm, insert, seen } = await begin(server);
    const heard: unknown[] = [];
    const retry = { count: 1, delay: 0, when: () => true };
    await tm.run(
      async (tx) => {
        tx.afterRollback(() => insert(10));
        tx.afterCommit(() => insert(20));
        tx.afterCompletion((outcome) => heard.push([tx.isNew, outcome]));
        await value(insert(tx.attempt));
        if (tx.attempt === 1) throw boom;
      },
      { retry },
    );
    expect(heard).to.eql([
      [true, 'rolled-back'],
      [true, 'committed'],
    ]);
    expect(await seen()).to.eql([2, 10, 20]);
  });

  it('is no transaction to NEVER, MANDATORY, requireTransaction and currentTransaction()', async () => {
    const { insert, scope } = await begin(server, { adapter: { requireTransaction: true } });
    expect(currentTransaction()).to.equal(undefined);
    expect(await values(scope({ propagation: 'NEVER' }, ['ran']))).to.eql(['ran']);
    for (const refused$ of [scope({ propagation: 'MANDATORY' }, insert(1)), insert(1)])
      expect(await failure(refused$)).to.be.instanceOf(IllegalTransactionStateError);
  });

  it('goes on after an autocommit statement has failed', async () => {
    const { insert, seen } = await begin(server);
    await value(insert(1));
    expect((await failure(insert(1))).message).to.match(/duplicate/i);
    await value(insert(2));
    expect(await seen()).to.eql([1, 2]);
  });

  it('keeps concurrent transactions apart', async () => {
    const { insert, scope, seen } = await begin(server);
    const work = (id) => scope({}, insert(id), insert(id + 10), id % 2 ? [] : boom$).pipe(swallow);
    await values(merge(...ids(6).map(work), insert(30)));
    expect(await seen()).to.eql([1, 3, 5, 11, 13, 15, 30]);
  });

  it('undoes a REQUIRES_NEW or NESTED scope alone, whatever runs beside it', async () => {
    const { insert, scope, seen } = await begin(server);
    const beside$ = merge(
      scope(NEW, insert(2), scope(NESTED, insert(3)), boom$).pipe(swallow),
      concat(insert(4), insert(5), insert(6)),
      scope(NEW, insert(7), scope(NESTED, insert(8), boom$).pipe(swallow), scope(NEW, insert(9))),
      scope({ propagation: 'NOT_SUPPORTED' }, insert(10), insert(10)).pipe(swallow),
    );
    await values(
      scope({}, insert(1), scope(NESTED, beside$), scope(NESTED, insert(11), boom$).pipe(swallow)),
    );
    expect(await seen()).to.eql([1, 4, 5, 6, 7, 9, 10]);
  });

  it('serves a transaction and one inside it that ask for their connections together', async () => {
    const { insert, scope, seen } = await begin(server);
    const innermost$ = scope(NEW, insert(3), boom$).pipe(swallow);
    await values(scope({}, merge(insert(1), scope(NEW, merge(insert(2), innermost$)))));
    expect(await seen()).to.eql([1, 2]);
  });

  it("holds an outer statement back, so that the inner transaction's rollback spares it", async () => {
    const { tm, db, insert, scope, seen } = await begin(server);
    const { reached, hang$ } = hang();
    await tm.run(async () => {
      await value(insert(1));
      const inner = watch(scope(NEW, insert(2), hang$));
      await reached;
      const outer = values(
        merge(
          insert(3),
          db.use((native) => native.query('insert into item values (4)')),
        ),
      );
      await server.committed();
      inner.unsubscribe();
      await outer;
    });
    expect(await seen()).to.eql([1, 3, 4]);
  });

  it('undoes REQUIRES_NEW with an outer transaction that had written', async () => {
    const { insert, scope, seen } = await begin(server);
    await failure(scope({}, scope(NEW, insert(1)), insert(2), scope(NEW, insert(3)), boom$));
    expect(await seen()).to.eql([1]);
  });

  it('undoes REQUIRES_NEW with a NESTED scope that was open beside it', async () => {
    const { tm, insert, scope, seen } = await begin(server);
    const { reached, hang$ } = hang();
    await tm.run(async () => {
      const nested = watch(scope(NESTED, insert(1), hang$));
      await reached;
      await values(scope(NEW, insert(2)));
      nested.unsubscribe();
      await value(insert(3));
    });
    expect(await seen()).to.eql([3]);
  });

  it('fails an inner transaction that waits for the outer one, and does not hang', async () => {
    const { tm, insert, scope, seen } = await begin(server, { adapter: { acquireTimeout: 300 } });
    await tm.run(async (tx) => {
      await value(insert(1));
      const error = await failure(scope(NEW, insert(2), insert(3).pipe(within(tx))));
      expect(error).to.be.instanceOf(CannotCreateTransactionError);
    });
    expect(await seen()).to.eql([1]);
  });

  it('makes an outer transaction end after an inner one that it did not wait for', async () => {
    const { tm, insert, scope, seen } = await begin(server);
    for (const [id, ending$] of [
      [10, []],
      [20, boom$],
    ]) {
      const [reached, go] = [deferred(), deferred()];
      let inner;
      const outer = tm.run(async () => {
        await value(insert(id));
        inner = watch(
          scope(
            NEW,
            insert(id + 1),
            defer(async () => reached.resolve()),
            go.promise,
            ending$,
          ),
        );
        await reached.promise;
      });
      await reached.promise;
      await server.committed();
      go.resolve();
      await outer;
      await inner.ended;
    }
    expect(await seen()).to.eql([10, 11, 20]);
  });

  it('meets the pool deadlock of production', async () => {
    const { insert, scope } = await begin(server, { max: 1 });
    expect(await failure(scope({}, insert(1), scope(NEW, insert(2))))).to.be.instanceOf(PoolDeadlockError);
  });

  it('lets a transaction give up the wait for its turn', async () => {
    const { insert, scope, seen } = await begin(server);
    const { reached, hang$ } = hang();
    const holder = watch(scope({}, insert(1), hang$));
    await reached;
    expect(await failure(scope({ timeout: 10 }, insert(2)))).to.be.instanceOf(TransactionTimeoutError);
    holder.unsubscribe();
    expect(await seen()).to.eql([]);
  });

  it('survives a cancelled statement, also one of a use() callback whose connection would be destroyed', async () => {
    const { db, tm, insert, scope, seen } = await begin(server);
    await value(insert(1));
    for (const sleep$ of [db.query(server.sleep), db.use((native) => native.query(server.sleep))])
      for (const work$ of [scope({}, insert(2), sleep$), scope({ propagation: 'SUPPORTS' }, sleep$)]) {
        const { unsubscribe } = watch(work$);
        await server.untilSleeping();
        unsubscribe();
        await tm.drain();
        expect(await seen()).to.eql([1]);
      }
  });

  it('stops the statement of a lent connection that is destroyed, and takes no more from it', async () => {
    const { db, insert, seen } = await begin(server);
    await value(insert(1));
    const connection = await db.connect({ signal: new AbortController().signal, lost: () => undefined });
    const { native } = connection.lend(() => undefined);
    const query = (sql) => new Promise((resolve) => native.query(sql, resolve));
    const sleeping = query(server.sleep);
    await server.untilSleeping();
    await connection.release(true);
    expect(await sleeping).to.be.instanceOf(Error);
    expect(await query('insert into item values (2)')).to.be.instanceOf(TransactionClosedError);
    expect(await seen()).to.eql([1]);
  });

  it('runs statements and transactions inside use() and readBatches()', async () => {
    const { db, insert, scope, seen } = await begin(server);
    await value(
      db.use(async (native) => {
        await native.query('insert into item values (1)');
        await values(concat(insert(2), scope({}, insert(9), boom$).pipe(swallow)));
        await native.query('insert into item values (3)');
      }),
    );
    const copy = ([{ id }]) => scope({}, insert(id + 10));
    expect(await value(db.readBatches({ ...query(db, 'select id from item'), batchSize: 1 }, copy))).to.equal(
      3,
    );
    expect(await seen()).to.eql([1, 2, 3, 11, 12, 13]);
  });

  it("refuses a lent connection's statement that would land in an inner transaction", async () => {
    const { db, insert, scope, seen } = await begin(server);
    const { reached, hang$ } = hang();
    const use$ = db.use(async (native) => {
      const inner = watch(scope(NEW, insert(2), hang$));
      await reached;
      const error = await failure(native.query('insert into item values (3)'));
      inner.unsubscribe();
      return error;
    });
    // Older versions of mysql2/promise reject with a copy of the error, which has its code but not its class.
    expect(await value(scope({}, insert(1), use$))).to.include({ code: 'ILLEGAL_TRANSACTION_STATE' });
    expect(await seen()).to.eql([1]);
  });

  it('covers requests to an HTTP server that was started before it', async () => {
    const { test, insert, scope, seen } = await begin(server);
    await test.end();
    const http = createServer((request, response) => {
      const id = Number(request.url.slice(1));
      scope({}, insert(id), id === 3 ? boom$ : []).subscribe({
        complete: () => response.writeHead(201).end(),
        error: () => response.writeHead(500).end(),
      });
    }).listen(0, '127.0.0.1');
    afterSpec('pools', () => http.close().closeAllConnections());
    await once(http, 'listening');

    await test.begin();
    const post = async (id) =>
      (await fetch(`http://127.0.0.1:${http.address().port}/${id}`, { method: 'POST' })).status;
    await value(insert(1));
    expect(await Promise.all(ids(4).map(post))).to.eql([500, 201, 500, 201]);
    expect(await seen()).to.eql([1, 2, 4]);
    await test.end();
    expect(await server.committed()).to.eql([]);
  });

  it('waits at its end for open work and the hooks of that work', async () => {
    const { tm, test, insert } = await begin(server);
    const go = new Subject<number>();
    const work = watch(
      tm.execute((tx) => {
        tx.afterCommit(() => insert(3));
        return concat(insert(1), go.pipe(take(1), concatMap(insert)));
      }),
    );
    await postgres.until('it waits', () => go.observed);
    test.flagForCommit();
    const ending = test.end();
    go.next(2);
    await ending;
    expect(await work.ended).to.eql({ completed: true });
    expect(await server.committed()).to.eql([1, 2, 3]);
  });

  it('stops and names the work that stays open, commits nothing, and can begin again', async () => {
    const { db, tm, test, insert, reported, seen } = await begin(server, { options: { endTimeout: 20 } });
    await value(insert(1));
    const stuck$ = tm.execute(
      (tx) => {
        tx.afterRollback(() => insert(2));
        return db.query(server.sleep);
      },
      { name: 'stuck' },
    );
    const work = [watch(stuck$), watch(insert(3))];
    await server.untilSleeping();
    test.flagForCommit();
    const error = await failure(test.end());
    expect(error.message).to.match(/still open 20 ms after end\(\): transaction "stuck", a statement/);
    for (const { ended } of work) expect((await ended).error).to.equal(error);
    expect(reported.splice(0).map(({ during }) => during)).to.eql(['an afterRollback hook']);
    await test.begin();
    expect(await seen()).to.eql([]);
  });

  it('fails later statements and its end once the connection is lost', async () => {
    const fixture = await begin(server);
    const { test, insert } = fixture;
    await server.kill(fixture);
    expect(await failure(insert(1))).to.be.instanceOf(Error);
    expect(await failure(insert(2))).to.be.instanceOf(UnexpectedRollbackError);
    expect((await failure(test.end())).message).to.include('lost its connection');
    expect(await server.committed()).to.eql([]);
  });

  for (const [command, type] of [
    ['commit', ImplicitCommitError],
    ['rollback', UnexpectedRollbackError],
  ])
    it(`fails the statement, later ones and its end after a raw ${command}`, async () => {
      const { db, test, insert } = await begin(server);
      for (const work$ of [db.query(command), insert(1)]) expect(await failure(work$)).to.be.instanceOf(type);
      expect(await failure(test.end())).to.be.instanceOf(type);
      expect(await server.committed()).to.eql([]);
    });
}

const query = (db, text) => (db.name === 'MySQL' ? { sql: text } : { text });

for (const path of ['by default', 'prepared and pipelined'])
  describe(`A test transaction on PostgreSQL, ${path},`, () => {
    const server = onPostgres(PG_PATHS[path]);
    behavesOn(server);

    it('checks deferred constraints at each commit, and leaves them deferred', async () => {
      const { db, scope, scalar } = await begin(server);
      const twice$ = db.query('insert into deferred values (1), (1)');
      const mend$ = db.query('delete from deferred where ctid = (select min(ctid) from deferred)');
      for (const work$ of [
        scope({}, twice$),
        twice$,
        db.use((client) => client.query('insert into deferred values (1), (1)')),
      ])
        expect((await failure(work$)).code).to.equal('23505');
      await values(scope({}, twice$, scope(NEW, scalar('select 1')), mend$));
      expect(await value(scalar('select count(*)::int from deferred'))).to.equal(1);
    });

    it('enforces readOnly, but not on a transaction inside or after it', async () => {
      const { insert, read$, scope, seen } = await begin(server);
      const work$ = scope(
        { readOnly: true },
        read$,
        scope(NESTED, read$, scope(NEW, insert(1)), read$),
        insert(2),
      );
      expect((await failure(work$)).code).to.equal('25006');
      await values(concat(scope({ readOnly: true }, read$), insert(3)));
      expect(await seen()).to.eql([1, 3]);
    });

    it('keeps REQUIRES_NEW work that follows a failed statement, and the outer transaction failed', async () => {
      const { tm, insert, scope, seen } = await begin(server);
      const error = await failure(
        tm.run(async () => {
          await values(concat(insert(1), insert(1).pipe(swallow), scope(NEW, insert(2))));
          expect((await failure(insert(3))).code).to.equal('25P02');
        }),
      );
      expect(error).to.be.instanceOf(UnexpectedRollbackError);
      expect(error.cause.code).to.equal('23505');
      const nested$ = scope(NESTED, insert(5), insert(5).pipe(swallow), scope(NEW, insert(6)), boom$);
      await values(scope({}, insert(4), nested$.pipe(swallow), insert(7)));
      expect(await seen()).to.eql([2, 4, 6, 7]);
    });

    it('keeps REQUIRES_NEW work, and what a batch handler committed, if the outer one had only read', async () => {
      const { db, insert, read$, scope, seen } = await begin(server);
      await value(insert(1));
      await failure(scope({}, read$, scope(NEW, insert(2)), insert(3), boom$));
      const copy = ([{ id }]) => (id === 1 ? insert(11) : boom$);
      await failure(db.readBatches({ text: 'select id from item order by id', batchSize: 1 }, copy));
      expect(await seen()).to.eql([1, 2, 11]);
    });

    it('says so when a failure in use() has undone statements that would have autocommitted', async () => {
      const { db, seen } = await begin(server);
      const use$ = db.use(async (client) => {
        await client.query('insert into item values (1)');
        await client.query('insert into item values (1)').catch(() => undefined);
      });
      expect((await failure(use$)).message).to.include('share a savepoint');
      expect(await seen()).to.eql([]);
    });

    it('runs everything at the isolation level that it was given', async () => {
      const { scalar } = await begin(server, { options: { isolation: 'serializable' } });
      expect(await value(scalar('show transaction_isolation'))).to.equal('serializable');
    });
  });

for (const pool of [{}, { multipleStatements: true }])
  mysql.describeMysql(`A test transaction on MySQL, with the pool ${JSON.stringify(pool)},`, () => {
    const server = onMysql(pool);
    behavesOn(server);

    for (const propagation of ['REQUIRED', 'SUPPORTS'])
      it(`fails loudly when DDL under ${propagation} commits it, and lets nothing more through`, async () => {
        const { db, test, insert, scope } = await begin(server);
        await value(insert(1));
        const ddl$ = scope({ propagation }, db.query('create table scratch (id int)'));
        for (const work of [ddl$, insert(2), defer(() => test.end())])
          expect(await failure(work)).to.be.instanceOf(ImplicitCommitError);
        expect(await server.committed()).to.eql([1]);
      });

    it('says that writes may have stayed, if work that it had to stop had committed', async () => {
      const { db, test, insert } = await begin(server, { options: { endTimeout: 20 } });
      await value(insert(1));
      const work = watch(db.query(`create table scratch as ${mysql.SLEEP}`));
      await server.untilSleeping();
      expect(await failure(test.end())).to.be.instanceOf(ImplicitCommitError);
      expect((await work.ended).completed).to.equal(false);
      expect(await server.committed()).to.eql([1]);
    });

    it('fails its end when a table without transactions keeps a write', async () => {
      const { db, test } = await begin(server);
      await value(db.query('insert into untransactional values (1)'));
      expect(await failure(test.end())).to.be.instanceOf(ImplicitCommitError);
    });
  });

describe('TestTransaction', () => {
  it('gives its connection up, and says so, when a statement cannot be stopped', async () => {
    const db = new RecordingAdapter();
    const connect = db.connect.bind(db);
    db.connect = async () => Object.assign(await connect(), { cancel: () => Promise.reject(boom) });
    const asked = deferred();
    db.answer('slow', () => new Promise(() => asked.resolve()));
    const test = new TestTransaction(db);
    await test.begin();
    const { unsubscribe } = watch(db.query('slow').pipe(transactional(manage(db).tm)));
    await asked.promise;
    unsubscribe();
    expect(await failure(test.end()))
      .to.be.instanceOf(UnexpectedRollbackError)
      .with.property('cause', boom);
  });

  it('refuses bad arguments, and adapters that it cannot serve', () => {
    const { db } = setUp();
    const connect = () => db.connect;
    expect(() => new TestTransaction({})).to.throw(TypeError, 'an adapter');
    expect(() => new TestTransaction(db, { timeout: 1 })).to.throw(TypeError, 'Unknown key "timeout"');
    expect(() => new TestTransaction(db, { isolation: 'SNAPSHOT' })).to.throw('no isolation level');
    expect(() => new TestTransaction({ name: 'XA', connect, covers: () => true })).to.throw('made of other');
    const mongo = new MongoAdapter(new MongoClient('mongodb://127.0.0.1:1'));
    expect(() => new TestTransaction(mongo)).to.throw('MongoDB has no savepoints');
  });

  it('refuses a second begin on one adapter, and a flag with no transaction', async () => {
    const { db, test } = await begin(onPostgres());
    for (const second of [test, new TestTransaction(db)])
      expect((await failure(second.begin())).message).to.include('in a test transaction already');
    await Promise.all([test.end(), test.end()]);
    expect(() => test.flagForCommit()).to.throw(IllegalTransactionStateError);
  });

  it('covers work that starts before begin() has resolved', async () => {
    const { db, insert } = setUp();
    const test = new TestTransaction(db);
    const done = await Promise.all([test.begin(), value(insert(1)), test.end()]);
    expect(done[1]).to.equal(1);
    expect(await postgres.committed()).to.eql([]);
  });

  it('fails begin(), and the work that waits for it, when no connection comes', async () => {
    const { db, insert } = setUp();
    const refusal = deferred<never>();
    const connect = (db.connect = () => refusal.promise.then(() => Promise.reject(boom)));
    const test = new TestTransaction(db);
    const failing = Promise.all([failure(test.begin()), failure(insert(1))]);
    refusal.resolve();
    const [own, waiting] = await failing;
    expect(own).to.equal(boom);
    expect(waiting.cause).to.equal(boom);
    expect([test.isActive, db.connect]).to.eql([false, connect]);
  });

  describe('in the hooks of mocha', () => {
    let fixture;
    beforeEach(async () => {
      fixture = await begin(onPostgres());
      await value(fixture.insert(1));
    });
    afterEach(async () => {
      await value(fixture.insert(3));
      await fixture.test.end();
      expect(await postgres.committed()).to.eql([]);
    });

    it('covers the hooks and the test', async () => {
      await value(fixture.insert(2));
      expect(await fixture.seen()).to.eql([1, 2]);
    });
  });

  it('covers the hooks and the tests of node:test', async () => {
    const { stdout } = await promisify(execFile)(
      process.execPath,
      ['--require', 'tsx/cjs', '--test-reporter=tap', join(__dirname, 'under-node-test.ts')],
      { env: { ...process.env, DATABASE_URL: postgres.serverUrl() } },
    );
    expect(stdout).to.include('# pass 3\n# fail 0');
    expect(await postgres.committed()).to.eql([1, 7]);
  });
});
