import { expect } from 'chai';
import { Client } from 'pg';
import { concat, merge } from 'rxjs';
import { batchIndexOf, CommitOutcomeUnknownError, transactional } from '../../../lib';
import { PG_PATHS, setUp } from '../../support/fixture';
import { boom, failure, ids, value, values } from '../../support/observe';
import { holdingUntilSync, sharingByText, startPooler } from '../../support/pooler';
import { startProxy } from '../../support/proxy';
import { closeGate, committed, look, until, untilBlocked } from '../../support/server';

const INSERT = 'insert into item values ($1)';
const prepare = { prepare: true };

describe("PostgreSQL's batch()", () => {
  it("gives each statement the result that query() gives, with its own config and the pool's parsers", async () => {
    const { db } = setUp({
      pool: { types: { getTypeParser: () => (text: string) => `<${text}>` } } as object,
    });
    const statements = [
      db.query('select $1::int[] as list, $2::bytea as bytes, $3::json as json', [
        [1, null],
        Buffer.from('a'),
        { a: 1 },
      ]),
      db.query({ text: 'select 1, 2', rowMode: 'array', types: { getTypeParser: () => Number } as never }),
      db.query(''),
      db.query('delete from item'),
    ];
    const shape = ({ command, rowCount, rows, fields }) => ({ command, rowCount, rows, fields });
    expect((await value(db.batch(statements))).map(shape)).to.eql(
      (await values(concat(...statements))).map(shape),
    );
  });

  it('runs at the isolation level of its scope', async () => {
    const { db, tm } = setUp();
    const batch = db.batch([db.query<{ transaction_isolation: string }>('show transaction_isolation')]);
    const [{ rows }] = await value(batch.pipe(transactional(tm, { isolation: 'SERIALIZABLE' })));
    expect(rows[0].transaction_isolation).to.equal('serializable');
  });

  it('is retried after a serialization failure', async () => {
    const { db, tm, sent } = setUp();
    const gate = await closeGate();
    await look('insert into item values (1)');
    const batch = db.batch([db.query(gate.pass), db.query('update item set id = id * 10')]);
    const running = value(batch.pipe(transactional(tm, { isolation: 'REPEATABLE_READ', retry: 1 })));
    await untilBlocked();
    await look('update item set id = 2');
    await gate.open();
    await running;
    expect(sent).to.include('ROLLBACK');
    expect(await committed()).to.eql([20]);
  });

  it("gives COMMIT's own error with no index, and keeps the connection", async () => {
    const { db, counts } = setUp();
    const error = await failure(
      db.batch([db.query(INSERT, [1]), db.query('insert into deferred values (1), (1)')]),
    );
    expect(error.code).to.equal('23505');
    expect(batchIndexOf(error)).to.equal(undefined);
    expect(await committed()).to.eql([]);
    expect(counts.destroyed).to.equal(0);
  });

  it('gives the error of a BEGIN that fails as a rollback', async () => {
    const { db, wiretap } = setUp();
    wiretap.rewrite = (text) => (text === 'BEGIN' ? 'BEGUN' : text);
    const error = await failure(db.batch([db.query(INSERT, [1])]));
    expect(error.code).to.equal('42601');
    expect(await committed()).to.eql([]);
  });

  it('reports a wrong number of values as a rollback, though its state is that of a connection error', async () => {
    const { db } = setUp();
    const error = await failure(db.batch([db.query(INSERT, [1]), db.query(INSERT)]));
    expect([error.code, batchIndexOf(error)]).to.eql(['08P01', 1]);
  });

  it('refuses a COPY that needs a stream, and a query_timeout', () => {
    const { db } = setUp();
    expect(() => db.batch([db.query('copy item from stdin')])).to.throw(TypeError, /COPY/);
    expect(() => db.batch([db.query({ text: 'select 1', query_timeout: 5 } as never)])).to.throw(
      TypeError,
      /query_timeout/,
    );
  });

  it('sends the statements one by one if pg keeps its encoder to itself', async () => {
    const { Query } = Client as unknown as { Query: new (...args: unknown[]) => object };
    class Changed extends Client {
      static Query = class extends Query {
        _result = undefined;
      };
    }
    const { db } = setUp({ pool: { Client: Changed } as object, adapter: { separateBegin: true } });
    expect(batchIndexOf(await failure(db.batch([db.query(INSERT, [1]), db.query(INSERT, [1])])))).to.equal(1);
    await value(db.batch([db.query(INSERT, [2]), db.query(INSERT, [3])]));
    expect(await committed()).to.eql([2, 3]);
  });

  describe('that is aborted after it was sent', () => {
    it('stops a COMMIT that waits, and reports the rollback', async () => {
      const { db, tm } = setUp();
      const [gate, controller] = [await closeGate(), new AbortController()];
      const batch = db.batch([db.query(INSERT, [1]), db.query(gate.atCommit)]);
      const failing = failure(batch.pipe(transactional(tm, { signal: controller.signal })));
      await untilBlocked();
      controller.abort(boom);
      expect(await failing).to.equal(boom);
      await gate.open();
      expect(await committed()).to.eql([]);
    });

    it('emits its results if it commits all the same', async () => {
      const proxy = await startProxy();
      proxy.cancels.toIgnore = Infinity;
      const { db, tm } = setUp({ pool: proxy.pool });
      const [gate, controller] = [await closeGate(), new AbortController()];
      const batch = db.batch([db.query(INSERT, [1]), db.query(gate.pass)]);
      const running = value(batch.pipe(transactional(tm, { signal: controller.signal })));
      await untilBlocked();
      controller.abort(boom);
      await until('a cancel request has been sent', () => proxy.cancels.seen > 0);
      await gate.open();
      expect(await running).to.have.length(2);
      expect(await committed()).to.eql([1]);
    });

    it("has an unknown outcome after the warning that COMMIT's wait for a standby was cancelled", async () => {
      const { db } = setUp({ max: 1 });
      // A deferred trigger raises the warning that a server with a synchronous standby would.
      await value(
        db.query(`create table pg_temp.waiting (id int);
          create function pg_temp.warn() returns trigger language plpgsql as
            $$ begin raise warning 'canceling wait' using errcode = '57014'; return new; end $$;
          create constraint trigger warn after insert on waiting initially deferred
            for each row execute function pg_temp.warn()`),
      );
      const error = await failure(db.batch([db.query('insert into waiting values (1)')]));
      expect(error).to.be.instanceOf(CommitOutcomeUnknownError);
      expect(error.cause.code).to.equal('57014');
    });
  });

  for (const [path, setup] of Object.entries(PG_PATHS)) {
    it(`shares names with query(), and forgets those that a failure skipped, ${path}`, async () => {
      const { db, tm } = setUp({ max: 1, ...setup });
      const named = (id: number) => db.query({ name: 'add', text: INSERT }, [id]);
      await failure(db.batch([db.query('select 1/0'), named(1), db.query(INSERT, [1])]));
      const batch = db.batch([named(1), named(2), db.query(INSERT, [3])]);
      await values(merge(batch, named(4), db.query(INSERT, [5])).pipe(transactional(tm)));
      await value(db.batch([named(6), db.query(INSERT, [7])]));
      expect(await committed()).to.eql(ids(7));
      const clash = await failure(db.batch([named(8), db.query({ name: 'add', text: 'select 1' })]));
      expect(clash).to.be.instanceOf(TypeError).with.property('batchIndex', 1);
    });
  }

  describe('with prepare', () => {
    const PREPARED = 'select count(*)::int from pg_prepared_statements';

    it('prepares each text once, and no more than 64 of one batch', async () => {
      const { db, scalar } = setUp({ max: 1, adapter: prepare });
      const batch = db.batch(ids(600).map((id) => db.query(`select $1::int + ${id % 300}`, [id])));
      await values(concat(batch, batch));
      expect(await value(scalar(PREPARED))).to.equal(64);
    });

    it('starts again by itself when a statement has gone stale, and writes once', async () => {
      const { db } = setUp({ max: 1, adapter: prepare });
      const batch = (id: number) =>
        db.batch([db.query(INSERT, [id]), db.query('select * from gated where $1::int > 0', [1])]);
      await value(batch(1));
      await look('alter table gated add column extra int');
      try {
        expect((await value(batch(2)))[1].fields).to.have.length(2);
      } finally {
        await look('alter table gated drop column extra');
      }
      expect(await committed()).to.eql([1, 2]);
    });
  });

  for (const habit of [holdingUntilSync, sharingByText]) {
    it(`commits and fails as usual behind a pooler that is ${habit.name}`, async () => {
      const { db } = setUp({ max: 1, pool: await startPooler(habit), adapter: prepare });
      const batch = (...list: number[]) => db.batch(list.map((id) => db.query(INSERT, [id])));
      await values(concat(batch(1, 2), batch(3)));
      expect(batchIndexOf(await failure(batch(4, 1)))).to.equal(1);
      expect(await committed()).to.eql([1, 2, 3]);
    });
  }
});
