import { expect } from 'chai';
import { once } from 'node:events';
import { Pool } from 'pg';
import { currentTransaction, IllegalTransactionStateError, UnexpectedRollbackError } from '../../../lib';
import { MysqlAdapter } from '../../../lib/adapters/mysql';
import { PgAdapter } from '../../../lib/adapters/pg';
import { PG_PATHS, setUp } from '../../support/fixture';
import * as mysql from '../../support/mysql';
import { boom, failure } from '../../support/observe';
import { committed, look } from '../../support/server';

describe("db.pool in pg's shape", () => {
  it('is one object, of the class of the pool and with its events, which no adapter takes', async () => {
    const { db, pool } = setUp();
    expect(db.pool).to.equal(db.pool).and.to.be.instanceOf(Pool).and.not.to.equal(pool);
    await Promise.all([once(db.pool, 'connect'), db.pool.query('select')]);
    expect(db.pool.totalCount).to.equal(1);
    expect(() => new PgAdapter(db.pool)).to.throw(TypeError, "driver's own pool");
  });

  it('lets its methods be wrapped, and leaves those of the real pool alone', async () => {
    const { db } = setUp();
    const { connect } = db.pool;
    let calls = 0;
    db.pool.connect = (...args) => (calls++, connect(...args));
    await (await db.pool.connect()).query('insert into item values (1)');
    expect([calls, await committed()]).to.eql([1, [1]]);
  });

  for (const [path, setup] of Object.entries(PG_PATHS)) {
    it(`calls back in the caller's transaction, ${path}`, async () => {
      const { db, tm } = setUp({ ...setup, max: 1 });
      const work = (id) => (tx) =>
        new Promise((resolve, reject) => {
          db.pool.query('insert into item values ($1)', [id], () =>
            db.pool.connect((_error, client, release) =>
              client.query({ text: 'select $1::int', values: [id], rowMode: 'array' }, (_error, { rows }) => {
                release();
                if (id === 2) reject(boom);
                else resolve([rows, currentTransaction() === tx]);
              }),
            ),
          );
        });
      const outcomes = await Promise.all([tm.run(work(1)), failure(tm.run(work(2)))]);
      expect(outcomes).to.eql([[[[1]], true], boom]);
      expect(await committed()).to.eql([1]);
    });
  }

  it('fails a COMMIT that follows a failed statement: nested, outermost or pinned', async () => {
    const { db, tm } = setUp({ max: 1 });
    const client = await db.pool.connect();
    const attempt = async () => {
      await client.query('begin; ');
      await client.query('insert into item values (1)');
      await failure(client.query('select 1 / 0'));
      expect(await failure(client.query('end'))).to.be.instanceOf(UnexpectedRollbackError);
    };
    await tm.run(() => attempt().then(() => client.query('insert into item values (2)')));
    await attempt();
    await client.query("set work_mem = '8MB'");
    await attempt();
    client.release();
    await db.pool.query('select');
    expect(await committed()).to.eql([2]);
  });

  it('fails a COMMIT that a deferred constraint refuses', async () => {
    const client = await setUp().db.pool.connect();
    await client.query('begin');
    await client.query('insert into deferred values (1), (1)');
    expect((await failure(client.query('commit'))).code).to.equal('23505');
  });

  it('hears notifications after LISTEN, and leaves no listener behind', async () => {
    const { db, pool } = setUp({ max: 1 });
    const client = await db.pool.connect();
    await client.query(`listen ${client.escapeIdentifier('stand in')}`);
    const heard = once(client, 'notification');
    await look(`notify "stand in", ${client.escapeLiteral("it's me")}`);
    expect((await heard)[0].payload).to.equal("it's me");
    client.release();
    const real = await pool.connect();
    real.release();
    expect(real.listenerCount('notification')).to.equal(0);
  });

  it('refuses bad statements, naming the cause', async () => {
    const { db, sent } = setUp();
    expect((await failure(db.pool.query(undefined))).message).to.include('SQL text');
    expect(sent).to.eql([]);
  });
});

mysql.describeMysql("db.pool in mysql2's shape", () => {
  it("calls back in the caller's transaction", async () => {
    const { db, tm } = mysql.setUp({ max: 1, style: 'callback' });
    const work = (id) => (tx) =>
      new Promise((resolve, reject) => {
        db.pool.execute('insert into item values (?)', [id], () =>
          db.pool.getConnection((_error, connection) =>
            connection.beginTransaction(() =>
              connection.query('insert into item values (?)', [id * 10], (_error, { affectedRows }) =>
                connection.commit(() => {
                  db.pool.releaseConnection(connection);
                  if (id === 2) reject(boom);
                  else resolve([affectedRows, currentTransaction() === tx]);
                }),
              ),
            ),
          ),
        );
      });
    expect(await Promise.all([tm.run(work(1)), failure(tm.run(work(2)))])).to.eql([[1, true], boom]);
    expect(await mysql.committed()).to.eql([1, 10]);
  });

  it('gives no way to the real pool in promise style', async () => {
    const { db, tm } = mysql.setUp({ max: 1 });
    await db.pool.end();
    const work = tm.run(async () => {
      await db.pool.execute('insert into item values (?)', [1]);
      await db.pool.pool.promise().query('insert into item values (?)', [2]);
      const connection = await db.pool.getConnection();
      await connection.beginTransaction();
      await connection.execute(connection.format('insert into ?? values (?)', ['item', 3]));
      await connection.commit();
      expect(await connection.ping()).to.equal(true);
      expect((await db.pool.query('select * from item'))[0]).to.have.length(3);
      throw boom;
    });
    expect(await failure(work)).to.equal(boom);
    expect(await mysql.committed()).to.eql([]);
    expect(() => new MysqlAdapter(db.pool)).to.throw(TypeError, "driver's own pool");
  });

  it('runs a write that has no callback, and refuses to prepare', async () => {
    const { db, sent } = mysql.setUp({ style: 'callback' });
    const connection = await db.pool.promise().getConnection();
    expect(() => connection.prepare('select 1')).to.throw(TypeError, 'execute()');
    expect(sent).to.eql([]);
    const [{ affectedRows }] = await once(db.pool.query('insert into item values (1)'), 'result');
    expect([affectedRows, await mysql.committed()]).to.eql([1, [1]]);
  });

  it('reports a write with no callback that a rollback cuts off, and does not throw', async () => {
    const { db, tm, reported } = mysql.setUp({ style: 'callback' });
    let ended;
    const work = tm.run(() => {
      ended = new Promise((resolve) => db.pool.query('insert into item values (1)').on('end', resolve));
      throw boom;
    });
    expect(await failure(work)).to.equal(boom);
    await ended;
    expect(reported.splice(0)).to.have.length(1);
    expect(await mysql.committed()).to.eql([]);
  });

  it('lets autocommit be turned off outside a transaction only', async () => {
    const { db, tm, pool } = mysql.setUp({ max: 1 });
    const connection = await db.pool.getConnection();
    const turnOff = () => connection.query('set autocommit = 0');
    expect(await failure(tm.run(turnOff))).to.be.instanceOf(IllegalTransactionStateError);
    await turnOff();
    for (const [id, end] of ['commit', 'rollback', 'commit'].entries()) {
      await connection.query('insert into item values (?)', [id]);
      await connection[end]();
    }
    connection.release();
    expect((await pool.query('select @@autocommit as a'))[0]).to.eql([{ a: 1 }]);
    expect(await mysql.committed()).to.eql([0, 2]);
  });
});
