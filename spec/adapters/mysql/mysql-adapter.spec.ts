import { expect } from 'chai';
import { createPoolCluster } from 'mysql2';
import { concat, concatMap, defer, map, NEVER } from 'rxjs';
import { CannotCreateTransactionError, IllegalTransactionStateError, transactional } from '../../../lib';
import { MysqlAdapter } from '../../../lib/adapters/mysql';
import {
  committed,
  describeMysql,
  isMysql57,
  isThrowaway,
  look,
  setUp,
  SLEEP,
  sleepers,
} from '../../support/mysql';
import { boom$, failure, hang, ids, swallow, value, values, watch } from '../../support/observe';
import { until } from '../../support/server';

describeMysql('MysqlAdapter', () => {
  for (const method of ['query', 'execute'] as const) {
    it(`emits mysql2's [result, fields] from ${method}(), and keeps users' text as text`, async () => {
      const { db } = setUp();
      const text = "'); drop table item; -- ? \\ 漢字 🙂";
      const [[rows, fields]] = await values(db[method]('select ? as text', [text]));
      expect(rows).to.eql([{ text }]);
      expect(fields.map(({ name }) => name)).to.eql(['text']);
      const [header] = await value(db[method]({ sql: 'insert into item values (?)', values: [1] }));
      expect(header.affectedRows).to.equal(1);
    });

    it(`takes named values and options in ${method}(), as they were when it was called`, async () => {
      const named = { n: 'first' };
      const read$ = setUp({ pool: { namedPlaceholders: true } }).db[method](
        { sql: 'select :n', rowsAsArray: true },
        named,
      );
      named.n = 'changed';
      expect((await values(concat(read$, read$))).map(([rows]) => rows)).to.eql([[['first']], [['first']]]);
    });
  }

  it('takes a tagged template, whose text is a getter', async () => {
    const template = Object.create({ sql: 'select ? as n' }, { values: { value: [7] } });
    expect((await value(setUp().db.query(template)))[0]).to.eql([{ n: 7 }]);
  });

  it('refuses what is not a pool, an option or a statement, and shows no credentials', () => {
    const { db, pool } = setUp();
    for (const notAPool of [undefined, {}, 'mysql://user:secret@host/db', createPoolCluster().of('*')]) {
      expect(() => new MysqlAdapter(notAPool)).to.throw(TypeError, /^(?!.*secret).*createPool/);
    }
    expect(() => new MysqlAdapter(pool, { acquireTimout: 1 })).to.throw(TypeError, 'acquireTimeout');
    expect(() => db.query({ text: 'select 1' })).to.throw(TypeError, '{ sql }');
    expect(() => db.execute('select 1', () => undefined)).to.throw(TypeError, 'no callback');
    expect(() => db.use(undefined)).to.throw(TypeError, 'use()');
  });

  it('keeps the transaction after a value that the driver refuses', async () => {
    const { tm, db, insert } = setUp();
    await tm.run(async () => {
      expect(await failure(db.execute('insert into item values (?)', [undefined]))).to.be.instanceOf(
        TypeError,
      );
      await value(insert(1));
    });
    expect(await committed()).to.eql([1]);
  });

  it('sends one command before plain statements and one after, and none for no statement', async () => {
    const { tm, insert, sent } = setUp();
    await Promise.all(ids(1000).map(() => tm.run(() => undefined)));
    await value(concat(insert(1), insert(2)).pipe(transactional(tm)));
    expect(sent.map((text) => text.split(' ')[0])).to.eql(['START', 'insert', 'insert', 'COMMIT']);
  });

  describe('isolation', () => {
    /** Whether a transaction sees what another connection commits after its first read. */
    function seesLaterCommits({ tm, scalar }: ReturnType<typeof setUp>, options?) {
      const balance$ = scalar('select balance from account where id = 1');
      const raise$ = defer(() => look('update account set balance = balance + 1'));
      return values(concat(balance$, raise$, balance$).pipe(transactional(tm, options))).then(
        ([a, , b]) => a !== b,
      );
    }

    it('holds for its transaction, and not for the next on that connection', async () => {
      const fixture = setUp({ max: 1 });
      expect(await seesLaterCommits(fixture, { isolation: 'READ_COMMITTED', readOnly: true })).to.equal(true);
      expect(await seesLaterCommits(fixture)).to.equal(false);
      expect(fixture.counts.opened).to.equal(1);
    });

    it('does not reach the next borrower when START TRANSACTION fails', async () => {
      const fixture = setUp({ max: 1 });
      const { tm, insert, wiretap, sent } = fixture;
      wiretap.rewrite = (text) => (sent.length === 2 ? 'START nonsense' : text);
      const work$ = concat(insert(1).pipe(swallow), insert(2)).pipe(
        transactional(tm, { isolation: 'READ_COMMITTED' }),
      );
      expect((await failure(work$)).code).to.equal('ER_PARSE_ERROR');
      expect(await committed()).to.eql([]);
      expect(await seesLaterCommits(fixture)).to.equal(false);
    });

    it('is enforced with readOnly by the server', async () => {
      const { tm, insert } = setUp();
      const error = await failure(insert(1).pipe(transactional(tm, { readOnly: true })));
      expect(error.code).to.equal('ER_CANT_EXECUTE_IN_READ_ONLY_TRANSACTION');
    });
  });

  describe('and the pool', () => {
    it('takes a request back when its transaction gives up, so that it does not fill queueLimit', async () => {
      const { tm, insert, pool } = setUp({
        max: 1,
        pool: { queueLimit: 1 },
        adapter: { acquireTimeout: 500 },
      });
      const taken = await pool.getConnection();
      expect(await failure(insert(1).pipe(transactional(tm)))).to.be.instanceOf(CannotCreateTransactionError);
      const next = value(insert(2).pipe(transactional(tm)));
      taken.release();
      await next;
      expect(await committed()).to.eql([2]);
    });

    it("passes on the pool's own refusal, and works with no limit", async () => {
      const { tm, insert, pool } = setUp({ max: 1, pool: { waitForConnections: false } });
      const taken = await pool.getConnection();
      expect((await failure(insert(1).pipe(transactional(tm)))).message).to.equal(
        'No connections available.',
      );
      taken.release();

      const unlimited = setUp({ max: 0 });
      const inner$ = unlimited.insert(3).pipe(transactional(unlimited.tm, { propagation: 'REQUIRES_NEW' }));
      await value(concat(unlimited.insert(2), inner$).pipe(transactional(unlimited.tm)));
      expect(await committed()).to.eql([2, 3]);
    });

    it('does not commit what other code left open on a connection, where the driver shows it', async () => {
      const { tm, insert, pool } = setUp({ max: 1 });
      const careless = await pool.getConnection();
      await careless.query('begin');
      await careless.query('insert into item values (1)');
      careless.release();
      await value(insert(2).pipe(transactional(tm)));
      expect(await committed()).to.eql(careless.connection.serverStatus === undefined ? [1, 2] : [2]);
    });

    it('refuses a BEGIN that is left open outside a transaction, and does not pass it on', async () => {
      const { db, insert } = setUp({ max: 1 });
      expect(await failure(db.query('begin'))).to.be.instanceOf(IllegalTransactionStateError);
      await value(insert(1));
      expect(await committed()).to.eql([1]);
    });

    it('never takes a write for committed when autocommit is off', async () => {
      const { tm, insert, pool } = setUp({ max: 1 });
      pool.pool.on('connection', (connection) => connection.query('set autocommit = 0'));
      expect(await failure(insert(1))).to.be.instanceOf(IllegalTransactionStateError);
      await value(insert(2).pipe(transactional(tm)));
      expect(await committed()).to.eql([2]);
    });

    it('does not pass on a connection on which a statement turned autocommit off', async () => {
      const { tm, db, insert } = setUp({ max: 1 });
      await value(db.query('set autocommit = 0').pipe(transactional(tm)));
      await value(concat(insert(1), db.query('set autocommit = 0'), insert(2)));
      expect(await committed()).to.eql([1, 2]);
    });

    it('does not pass on a connection whose COMMIT began another transaction', async () => {
      const { tm, db, insert } = setUp({ max: 1 });
      await value(concat(db.query("set completion_type = 'CHAIN'"), insert(1)).pipe(transactional(tm)));
      await value(insert(2));
      expect(await committed()).to.eql([1, 2]);
    });

    it('does not take a write that returns rows for committed when autocommit is off', async function () {
      if (!isThrowaway) this.skip();
      const { db, pool } = setUp();
      pool.pool.on('connection', (connection) => connection.query('set autocommit = 0'));
      // MySQL has no RETURNING.
      if (isMysql57)
        await look('create function put() returns int begin insert into item values (1); return 1; end');
      const write = isMysql57 ? 'select put()' : 'insert into item values (1) returning id';
      expect(await failure(db.query(write))).to.be.instanceOf(IllegalTransactionStateError);
    });

    it('drops a connection whose server says that it is read-only, as after a failover', async () => {
      const { db, insert, counts } = setUp({ max: 1 });
      await failure(db.query("signal sqlstate 'HY000' set mysql_errno = 1290"));
      await value(insert(1));
      expect(counts.opened).to.equal(2);
    });

    it("reads the server's replies whatever shape the pool gives to rows", async () => {
      const { tm, db } = setUp({ pool: { nestTables: true, typeCast: () => 'cast' } });
      expect((await failure(db.query('begin').pipe(transactional(tm)))).code).to.equal('IMPLICIT_COMMIT');
    });
  });

  it("stops the statement and fails the transaction when the driver's own timeout passes", async () => {
    const { tm, db, insert } = setUp({ max: 1 });
    const slow$ = db.query({ sql: SLEEP, timeout: 100 }).pipe(swallow);
    const error = await failure(concat(insert(1), slow$, insert(2)).pipe(transactional(tm)));
    expect(error.code).to.equal('PROTOCOL_SEQUENCE_TIMEOUT');
    await until('it has stopped', async () => (await sleepers()).length === 0);
    expect(await committed()).to.eql([]);
  });

  it('gives the first error and destroys the connection when ROLLBACK fails', async () => {
    const { tm, insert, wiretap, reported, counts } = setUp({ max: 1 });
    wiretap.rewrite = (text) => (text === 'ROLLBACK' ? 'ROLLBACK nonsense' : text);
    expect((await failure(concat(insert(1), boom$).pipe(transactional(tm)))).message).to.equal('boom');
    expect(reported.splice(0).map(({ during }) => during)).to.eql(['ROLLBACK']);
    await value(insert(2).pipe(transactional(tm)));
    expect(counts.opened).to.equal(2);
    expect(await committed()).to.eql([2]);
  });

  for (const phase of ['SET TRANSACTION', 'START TRANSACTION', 'SAVEPOINT', 'insert']) {
    it(`rolls back and keeps the connection when it is unsubscribed during ${phase}`, async () => {
      const { tm, insert, wiretap, counts } = setUp({ max: 1 });
      const nested$ = insert(1).pipe(transactional(tm, { propagation: 'NESTED' }));
      const run = watch(concat(nested$, NEVER).pipe(transactional(tm, { isolation: 'SERIALIZABLE' })));
      wiretap.rewrite = (text) => void (text.startsWith(phase) && queueMicrotask(run.unsubscribe));
      await tm.drain();
      await value(insert(2));
      expect(await committed()).to.eql([2]);
      expect(counts.opened).to.equal(1);
    });
  }

  it('gives the error of a COMMIT that the server turns down, and emits nothing', async function () {
    if (!isThrowaway) this.skip();
    const { tm, db, insert } = setUp();
    const lock$ = defer(() => look('flush tables with read lock'));
    const work$ = concat(db.query('set lock_wait_timeout = 1'), insert(1), lock$).pipe(transactional(tm));
    const error = await failure(work$).finally(() => look('unlock tables'));
    expect(error.code).to.equal('ER_LOCK_WAIT_TIMEOUT');
    expect(await committed()).to.eql([]);
  });

  it('fails an idle transaction at once when the server closes its connection', async () => {
    const { tm, insert, id$ } = setUp();
    const { hang$ } = hang();
    const kill$ = id$.pipe(
      concatMap((id) => look(`kill ${id}`)),
      map(() => 'killed'),
    );
    expect((await failure(concat(insert(1), kill$, hang$).pipe(transactional(tm)))).fatal).to.equal(true);
    expect(await committed()).to.eql([]);
  });
});
