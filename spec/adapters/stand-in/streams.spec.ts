import { once } from 'node:events';
import { PassThrough, Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { expect } from 'chai';
import { knex } from 'knex';
import { Kysely, MysqlDialect, PostgresDialect, sql } from 'kysely';
import { Query } from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { currentTransaction, IllegalTransactionStateError, TransactionClosedError } from '../../../lib';
import { TestTransaction } from '../../../lib/testing';
import { afterSpec } from '../../support/clean-up';
import { setUp as setUpPostgres } from '../../support/fixture';
import * as mysql from '../../support/mysql';
import { boom, deferred, failure, ids, value } from '../../support/observe';
import { committed, look, terminate, until } from '../../support/server';
import { SERVERS } from './servers';

const add = (id: number) => `insert into item (id) values (${id})`;
const IMPATIENT = { adapter: { acquireTimeout: 400 } };
const failingSink = () => new Writable({ objectMode: true, write: (_chunk, _encoding, done) => done(boom) });

/** A cursor or a query object hears of an error before the server has ended the exchange and freed the connection. */
function setUp(...setup: Parameters<typeof setUpPostgres>) {
  const fixture = setUpPostgres(...setup);
  const { pool } = fixture;
  afterSpec('managers', () => until('every connection is back', () => pool.idleCount === pool.totalCount));
  return fixture;
}

const DIGITS = `(${ids(10)
  .map((id) => `select ${id - 1} as d`)
  .join(' union all ')})`;

/** The numbers from 1 to 10 ** `digits`, each with `width` bytes of padding. */
function numbers(digits: number, width = 1) {
  const sum = ids(digits).map((place) => `t${place}.d * ${10 ** (place - 1)}`);
  const tables = ids(digits).map((place) => `${DIGITS} t${place}`);
  return `select 1 + ${sum.join(' + ')} as id, repeat('x', ${width}) as pad from ${tables.join(', ')}`;
}

for (const server of SERVERS) {
  const isPg = server.dialect === 'pg';
  const open = (connection, text: string): Readable =>
    isPg
      ? connection.query(new QueryStream(text))
      : (connection.connection ?? connection).query(text).stream();
  const ORMS = {
    Knex: (pool) =>
      knex({ client: isPg ? 'pg' : 'mysql2', connectionPool: pool })('item')
        .orderBy('id')
        .stream(),
    Kysely: (pool) =>
      new Kysely({
        dialect: isPg ? new PostgresDialect({ pool, cursor: Cursor }) : new MysqlDialect({ pool }),
      })
        .selectFrom('item')
        .select(sql`id`.as('id'))
        .orderBy('id')
        .stream(2),
  };

  server.describe(`a stream on db.pool for ${server.name}`, () => {
    async function setUpClient(setup = {}) {
      const fixture = server.setUp({ max: 1, ...setup });
      await fixture.pool.query('select 1');
      return { ...fixture, connection: await server.connect(fixture.db.pool) };
    }

    for (const [name, streamOf] of Object.entries(ORMS)) {
      it(`gives ${name} its rows, the transaction's own among them`, async () => {
        const { tm, db } = server.setUpWithCallbacks({ max: 1 });
        const read = async () => (await Readable.from(streamOf(db.pool)).toArray()).map(({ id }) => id);
        await value(db.query(`${add(1)}, (2)`));
        const inside = await tm.run(
          async (tx) => (await value(db.query(add(3))), tx.setRollbackOnly(), read()),
        );
        expect([inside, await read()]).to.eql([ids(3), ids(2)]);
      });
    }

    for (const where of ['a scope', 'its own transaction', 'no transaction', 'a test transaction']) {
      it(`gives all its rows to a reader that awaits other statements, in ${where}`, async () => {
        const { tm, db, connection } = await setUpClient({ max: where === 'no transaction' ? 2 : 1 });
        const copy = async () => {
          let count = 0;
          for await (const { id } of open(connection, numbers(3))) {
            if (++count % 400 === 0) await connection.query(add(count));
            expect(Number(id)).to.be.within(1, 1000);
          }
          return [count, (await server.send(connection, 'select id from item')).length];
        };
        const transaction = new TestTransaction(db);
        if (where === 'a test transaction') await transaction.begin();
        if (where === 'its own transaction') await connection.query('begin');
        const counts = await (where === 'a scope' ? tm.run(copy) : copy()).finally(() => transaction.end());
        await connection.query('commit');
        expect(counts).to.eql([1000, 2]);
        expect(await server.committed()).to.eql(where === 'a test transaction' ? [] : [400, 800]);
      });
    }

    it('that is left unread either runs to its end or fails its transaction', async () => {
      const { tm, connection } = await setUpClient(IMPATIENT);
      const work = tm.run(async () => {
        open(connection, numbers(3));
        await connection.query(add(1));
      });
      if (isPg) expect(await failure(work)).to.be.instanceOf(IllegalTransactionStateError);
      else await work;
      expect(await server.committed()).to.eql(isPg ? [] : [1]);
    });

    for (const end of ['its scope', 'a COMMIT that is queued behind it']) {
      it(`that is being read is not cut short by ${end}`, async () => {
        const { tm, connection } = await setUpClient();
        let reading;
        const start = () => void (reading = open(connection, numbers(3)).toArray());
        if (end === 'its scope') await tm.run(start);
        else await Promise.all([connection.query('begin'), start(), connection.query('commit')]);
        expect(await reading).to.have.length(1000);
      });
    }

    it('that is piped with no listener for errors does not end the process when its scope is cancelled', async () => {
      const { tm, db, connection } = await setUpClient();
      const stuck = () =>
        new Writable({ objectMode: true, highWaterMark: 1, write: () => controller.abort(boom) });
      const pipe = (target) => once(open(target, numbers(4)).pipe(stuck()), 'finish');
      let controller;
      for (const work of [() => pipe(connection), () => value(db.use(pipe))]) {
        controller = new AbortController();
        expect(await failure(tm.run(work, { signal: controller.signal }))).to.equal(boom);
      }
    });

    it('outlives the savepoints that its reader fails in', async () => {
      const { tm, db, connection } = await setUpClient();
      const read = async (target, attempt) => {
        let count = 0;
        const rows = isPg
          ? target.query(new QueryStream(numbers(1), [], { batchSize: 1 }))
          : open(target, numbers(1));
        for await (const row of rows) count += Number(row && (await attempt()));
        return count;
      };
      const inOwn = async () => {
        await connection.query('savepoint own');
        await failure(connection.query('select nonsense'));
        await new Promise(setImmediate);
        return Boolean(await connection.query('rollback to own'));
      };
      const inScope = async () =>
        Boolean(await failure(tm.run(() => db.pool.query('select nonsense'), { propagation: 'NESTED' })));
      expect(await tm.run(() => read(connection, inOwn))).to.equal(10);
      expect(await tm.run(() => read(connection, inScope))).to.equal(10);
      expect(await tm.run(() => value(db.use((native) => read(native, inScope))))).to.equal(10);
    });

    it('frees its connection if it is left unread outside a transaction', async () => {
      const { pool, connection } = await setUpClient(IMPATIENT);
      const rows = open(connection, numbers(5, 1000));
      connection.release();
      await pool.query(add(1));
      expect(await failure(rows.toArray())).to.be.instanceOf(IllegalTransactionStateError);
    });

    it('lets the transaction go on when its reader leaves early or fails', async () => {
      const { tm, connection } = await setUpClient();
      await tm.run(async () => {
        for await (const row of open(connection, numbers(4))) if (row) break;
        expect(await failure(pipeline(open(connection, numbers(4)), failingSink()))).to.equal(boom);
        await connection.query(add(1));
      });
      expect(await server.committed()).to.eql([1]);
    });

    it('takes no more from the server than its reader asks for', async () => {
      const { tm, connection, pool } = await setUpClient();
      const real = await server.connect(pool);
      real.release();
      const { stream: socket } = real.connection;
      await tm.run(async () => {
        const rows = open(connection, numbers(4, 1000));
        let count = 0;
        for await (const row of rows) {
          if (row && ++count % 100 === 0) await new Promise(setImmediate);
          expect(socket.bytesRead).to.be.below(count * 1100 + 1_000_000);
        }
        expect(count).to.equal(10_000);
      });
    });

    it("emits in the caller's transaction, so that a listener's statement joins it", async () => {
      const { tm, connection } = await setUpClient({ max: 2 });
      const work = tm.run(async (tx) => {
        const [writes, rows] = [[] as unknown[], open(connection, numbers(1))];
        rows.on('data', ({ id }) =>
          writes.push(connection.query(add(id)).then(() => currentTransaction() === tx)),
        );
        await once(rows, 'end');
        expect(await Promise.all(writes)).to.eql(ids(10).map(() => true));
        throw boom;
      });
      expect(await failure(work)).to.equal(boom);
      expect(await server.committed()).to.eql([]);
    });

    it("gives the server's error, also to a reader that starts late", async () => {
      const { connection } = await setUpClient();
      const rows = open(connection, 'select nonsense').on('error', () => undefined);
      await connection.query('select 1');
      expect((await failure(rows.toArray())).message).to.include('nonsense');
    });

    it('ends in an error, and never short, when its transaction is cancelled', async () => {
      const { tm, connection } = await setUpClient();
      const [controller, opened] = [new AbortController(), deferred<Readable>()];
      const work = tm.run(
        async () => {
          const rows = open(connection, numbers(5, 1000));
          await once(rows, 'readable');
          opened.resolve(rows);
          await new Promise(() => undefined);
        },
        { signal: controller.signal },
      );
      const rows = await opened.promise;
      controller.abort(boom);
      expect(await failure(work)).to.equal(boom);
      expect(await failure(rows.toArray())).to.be.instanceOf(Error);
    });

    it('is refused once its transaction has ended', async () => {
      const { tm, connection } = await setUpClient();
      const ended = deferred();
      const { late } = await tm.run(() => ({
        late: ended.promise.then(() => open(connection, 'select 1').toArray()),
      }));
      ended.resolve();
      expect(await failure(late)).to.be.instanceOf(TransactionClosedError);
    });

    it('runs on the pinned connection of its client', async () => {
      const { connection } = await setUpClient();
      await connection.query('create temporary table mine as select 7 as id');
      expect(await open(connection, 'select id from mine').toArray()).to.eql([{ id: 7 }]);
      connection.release();
    });
  });

  server.describe(`a stream in use() on ${server.name}`, () => {
    it('gives all its rows to a reader that awaits other statements of the transaction', async () => {
      const { tm, db, insert } = server.setUp({ max: 1 });
      const copy = async (native) => {
        let count = 0;
        for await (const row of open(native, numbers(3))) {
          if (row && ++count === 1) await native.query(add(1));
          if (count === 500) await value(insert(2));
        }
        return count;
      };
      expect(await tm.run(() => value(db.use(copy)))).to.equal(1000);
      expect(await server.committed()).to.eql([1, 2]);
    });

    it('that is still being read when the callback returns gets all its rows', async () => {
      const { tm, db } = server.setUp({ max: 1 });
      let reading;
      const hasty = async (native) => {
        const rows = open(native, numbers(3));
        await once(rows, 'readable');
        await native.query(add(1));
        reading = rows.toArray();
      };
      await tm.run(() => value(db.use(hasty)));
      expect(await reading).to.have.length(1000);
    });

    for (const propagation of ['REQUIRED', 'NEVER'] as const) {
      it(`that is left unread ends in an error, under ${propagation}`, async () => {
        const { tm, db, pool } = server.setUp({ max: 1, ...IMPATIENT });
        await pool.query('select 1');
        const careless$ = db.use((native) => void open(native, numbers(5, 1000)));
        const error = await failure(tm.run(() => value(careless$), { propagation }));
        expect(error).to.be.instanceOf(IllegalTransactionStateError);
        expect(error.message).to.include('readBatches()');
        await pool.query('select 1');
      });

      it(`that is left open by a callback that throws gives that error, under ${propagation}`, async () => {
        const { tm, db } = server.setUp({ max: 1 });
        const careless$ = db.use(async (native) => {
          await once(open(native, numbers(5, 1000)), 'readable');
          throw boom;
        });
        expect(await failure(tm.run(() => value(careless$), { propagation }))).to.equal(boom);
      });
    }
  });
}

mysql.describeMysql('a MySQL stream that is too large to read ahead', () => {
  it('ends in an error, with no rows written, if its reader awaits another statement', async () => {
    const { tm, db, pool } = mysql.setUp({ max: 1, ...IMPATIENT });
    await pool.query('select 1');
    const work = tm.run(async () => {
      await db.pool.query(add(1));
      for await (const { id } of db.pool.pool.query(numbers(5, 1000)).stream())
        await db.pool.query(add(id + 1));
    });
    expect((await failure(work)).message).to.include('readBatches()');
    expect(await mysql.committed()).to.eql([]);
  });

  it('does not give its rows to a listener that has paused and waits for a statement', async () => {
    const { tm, db, pool } = mysql.setUp({ max: 1, ...IMPATIENT });
    await pool.query('select 1');
    const { connection } = await db.pool.getConnection();
    let count = 0;
    const credit = () => {
      connection.pause();
      connection.query(add(++count), () => connection.resume());
    };
    const work = tm.run(() => once(connection.query(numbers(1)).on('result', credit), 'end'));
    expect(await failure(work)).to.be.instanceOf(IllegalTransactionStateError);
    expect([count, await mysql.committed()]).to.eql([1, []]);
  });

  it('is held back by pause() on the connection, until resume()', async () => {
    const connection = (await mysql.setUp().db.pool.getConnection()).connection;
    let [count, isPaused, heardWhilePaused] = [0, false, 0];
    const query = connection.query(numbers(2)).on('result', () => {
      heardWhilePaused += Number(isPaused);
      count++;
      isPaused = true;
      connection.pause();
      setImmediate(() => ((isPaused = false), connection.resume()));
    });
    await once(query, 'end');
    expect([count, heardWhilePaused]).to.eql([100, 0]);
  });
});

describe("pg's cursors, query objects and COPY", () => {
  const BIG = "copy (select repeat('x', 1000) from generate_series(1, 1000000)) to stdout";

  const ROUTES = {
    'use()': (db, work) => value(db.use(work)),
    'db.pool': (db, work) => db.pool.connect().then((client) => work(client).finally(client.release)),
  };

  for (const [route, lend] of Object.entries(ROUTES)) {
    for (const propagation of ['REQUIRED', 'NEVER'] as const) {
      it(`give a failing sink's error through ${route} under ${propagation}, and the pool goes on`, async () => {
        const { tm, db, insert } = setUp({ max: 1 });
        const work = () => lend(db, (client) => pipeline(client.query(copyTo(BIG)), failingSink()));
        expect(await failure(tm.run(work, { propagation }))).to.equal(boom);
        await value(insert(1));
      });

      it(`end a COPY FROM that is never finished through ${route} under ${propagation}`, async () => {
        const { tm, db, pool } = setUp({ max: 1, ...IMPATIENT });
        await pool.query('select');
        const start = (client) => client.query(copyFrom('copy item (id) from stdin'));
        let upload;
        const work = () => lend(db, async (client) => void (upload = start(client)).write('1\n'));
        await tm.run(work, { propagation }).catch(() => undefined);
        await pool.query('select');
        expect(upload.errored).to.be.instanceOf(IllegalTransactionStateError);
        expect(await committed()).to.eql([]);
      });

      it(`give the error of a query with rows through ${route} under ${propagation}`, async () => {
        const { tm, db, counts } = setUp({ max: 1 });
        const config = { text: 'select 1 / (25 - n) from generate_series(1, 30) as n', rows: 10 };
        for (const work of [
          () => lend(db, (client) => client.query(config)),
          () => value(db.query(config)),
          () => value(db.query({ text: 'select 1/0', rows: 10 })),
        ])
          expect((await failure(tm.run(work, { propagation }))).code).to.equal('22012');
        expect(counts.destroyed).to.equal(0);
      });
    }

    it(`copy in and out in the caller's transaction through ${route}, and survive a failing source`, async () => {
      const { tm, db } = setUp({ max: 1 });
      const upload = (source) =>
        lend(db, (client) => pipeline(source, client.query(copyFrom('copy item (id) from stdin'))));
      const work = tm.run(async () => {
        await upload(Readable.from(['1\n', '2\n']));
        const broken = new PassThrough().on('resume', () => broken.destroy(boom));
        expect(await failure(tm.run(() => upload(broken), { propagation: 'NESTED' }))).to.equal(boom);
        const chunks = await lend(db, (client) => client.query(copyTo('copy item (id) to stdout')).toArray());
        expect(chunks.join('')).to.equal('1\n2\n');
        throw boom;
      });
      expect(await failure(work)).to.equal(boom);
      expect(await committed()).to.eql([]);
    });

    it(`call a query object's listeners and a config's callback in the transaction, through ${route}`, async () => {
      const { tm, db } = setUp();
      const ask = (start) =>
        lend(db, (client) => new Promise((done) => start(client, () => done(currentTransaction()))));
      await tm.run(async (tx) => {
        expect(await ask((client, done) => client.query(new Query('select')).on('end', done))).to.equal(tx);
        expect(await ask((client, callback) => client.query({ text: 'select', callback }))).to.equal(tx);
        expect(await ask((client, done) => client.query(new Cursor('select')).read(5, done))).to.equal(tx);
      });
    });
  }

  it('interleave two cursors of one transaction, and close their portals', async () => {
    const { tm, db } = setUp({ max: 1 });
    const client = await db.pool.connect();
    await tm.run(async () => {
      const [a, b] = ids(2).map((n) =>
        client.query(new Cursor('select generate_series(1, 3) * $1 as n', [n])),
      );
      const reads = [await a.read(2), await b.read(2), await a.read(2), await b.read(1)];
      expect(reads.flat().map(({ n }) => n)).to.eql([1, 2, 2, 4, 3, 6]);
      await b.close();
      expect((await client.query("select from pg_cursors where name <> ''")).rowCount).to.equal(0);
    });
  });

  it('refuse a read after a rollback, and still let the cursor be closed', async () => {
    const { tm, db } = setUp();
    const client = await db.pool.connect();
    const open = () => ids(2).map(() => client.query(new Cursor('select generate_series(1, 3)')));
    const [a, b] = await tm.run((tx) => (tx.setRollbackOnly(), open()));
    expect(await failure(a.read(1))).to.be.instanceOf(TransactionClosedError);
    await Promise.all([a.close(), b.close()]);
  });

  it('let a cursor be closed at once on a pinned connection', async () => {
    const client = await setUp().db.pool.connect();
    await client.query("set work_mem = '7MB'");
    await client.query(new Cursor('select')).close();
    expect((await client.query('show work_mem')).rows).to.eql([{ work_mem: '7MB' }]);
    client.release();
  });

  it('do not give the rows of a write whose commit then fails', async () => {
    const client = await setUp().db.pool.connect();
    const cursor = client.query(new Cursor('insert into deferred values (1), (1) returning id'));
    expect((await failure(cursor.read(5))).code).to.equal('23505');
    expect(await look('select * from deferred')).to.eql([]);
  });

  it('fail a query stream whose connection is lost', async () => {
    const { db, pool } = setUp({ max: 1 });
    const rows = (await db.pool.connect()).query(
      new QueryStream('select pg_backend_pid() as pid from generate_series(1, 1000)'),
    );
    rows.on('error', () => undefined);
    await once(rows, 'readable');
    await terminate(rows.read().pid);
    await until('the connection is gone', () => pool.totalCount === 0);
    expect((await failure(rows.toArray())).code).to.equal('57P01');
  });

  it('take BEGIN and ROLLBACK as query objects', async () => {
    const { tm, db, insert } = setUp({ max: 1 });
    const client = await db.pool.connect();
    await tm.run(async () => {
      await value(insert(1));
      for (const text of ['begin', add(2), 'rollback']) await once(client.query(new Query(text)), 'end');
    });
    expect(await committed()).to.eql([1]);
  });

  it('report the error of a query object that a rollback cuts off, and do not throw it', async () => {
    const { tm, db, reported } = setUp();
    const client = await db.pool.connect();
    expect(await failure(tm.run(() => (client.query(new Query(add(1))), Promise.reject(boom))))).to.equal(
      boom,
    );
    await until('it is reported', () => reported.length > 0);
    expect(reported.splice(0)).to.have.length(1);
  });

  it("are refused on the pool's own query() if they never call back", () => {
    const { db } = setUp();
    for (const endless of [new Cursor('select'), copyTo(BIG)])
      expect(() => db.pool.query(endless)).to.throw(TypeError, 'db.pool.connect()');
  });
});
