import { expect } from 'chai';
import { concat, concatMap, from, map, merge } from 'rxjs';
import sinon from 'sinon';
import { transactional } from '../../../lib';
import { PgAdapter } from '../../../lib/adapters/pg';
import { PG_PATHS, setUp } from '../../support/fixture';
import { failure, ids, value, values } from '../../support/observe';
import { committed, look } from '../../support/server';

for (const path of ['prepared', 'prepared and pipelined']) {
  describe(`statements with values, ${path},`, () => {
    beforeEach(() =>
      look(
        "drop table if exists note; create table note (id int, body varchar(5)); insert into note values (1, 'a')",
      ),
    );

    function setUpPrepared(max = 1) {
      const fixture = setUp({ ...PG_PATHS[path], max });
      const read = (columns: string, id: unknown = 1) =>
        fixture.db.query(`select ${columns} from note where id = $1`, [id]).pipe(map(({ rows }) => rows));
      const onServer = async () =>
        (await fixture.pool.query('select statement from pg_prepared_statements')).rows.map(
          ({ statement }) => statement,
        );
      return { ...fixture, read, onServer };
    }

    it('are prepared once on a connection, unlike those with no values or a name of their own', async () => {
      const { tm, db, insert, pool } = setUpPrepared();
      for (const id of ids(3))
        await value(concat(db.query('select 1; select 2'), insert(id)).pipe(transactional(tm)));
      await value(db.query({ name: 'mine', text: 'select $1::int', values: [1] }));
      const { rows } = await pool.query(
        'select name, generic_plans + custom_plans as runs from pg_prepared_statements order by 1',
      );
      expect(rows.map(({ name, runs }) => `${name.split('_')[0]} ${runs}`)).to.eql(['mine 1', 'rxtx 3']);
    });

    it("are at most 256 on the server and in pg's books, and the one in use stays", async () => {
      const { tm, db, read, onServer, pool } = setUpPrepared();
      const distinct = (n) => merge(db.query(`select $1::int + ${n}`, [1]), read('body'));
      await values(from(ids(400)).pipe(concatMap(distinct), transactional(tm)));
      await values(
        merge(...ids(400).map((n) => db.query(`select $1::int - ${n}`, [1]))).pipe(transactional(tm)),
      );
      expect(await onServer()).to.have.length(256);
      const client = await pool.connect();
      client.release();
      expect(Object.keys(client.connection.parsedStatements)).to.have.length(256);

      await values(from(ids(300)).pipe(concatMap(distinct)));
      const { rows } = await pool.query(
        "select generic_plans + custom_plans as runs from pg_prepared_statements where statement like '%body%'",
      );
      expect(rows).to.eql([{ runs: '300' }]);
    });

    it('survive a new column wherever they stand in a transaction, with no retry', async () => {
      const { tm, insert, read } = setUpPrepared();
      const everywhere = (id) =>
        values(
          concat(
            read('*'),
            concat(read('note.*'), insert(id), read('-- all\n *'), read('body')).pipe(transactional(tm)),
          ),
        );
      await everywhere(1);
      await look('alter table note add extra int');
      const row = [{ id: 1, body: 'a', extra: null }];
      expect(await everywhere(2)).to.eql([row, row, 2, row, [{ body: 'a' }]]);
    });

    for (const [change, id] of [
      ['alter table note alter body type text', 1],
      ['alter table note alter id type text', '1'],
      ['alter table note alter id type bigint; update note set id = 5000000000', 5_000_000_000],
      ["alter table note alter id type text; update note set id = 'x'", 'x'],
    ]) {
      it(`survive "${change}" as a transaction's first statement, which keeps its options`, async () => {
        const { tm, insert, read, scalar, counts } = setUpPrepared();
        await value(read('body'));
        await look(change);
        const first$ = read('body', id).pipe(transactional(tm, { propagation: 'NESTED' }));
        const work$ = concat(first$, scalar('show transaction_isolation'), insert(1));
        expect(await values(work$.pipe(transactional(tm, { isolation: 'SERIALIZABLE' })))).to.eql([
          [{ body: 'a' }],
          'serializable',
          1,
        ]);
        expect(await committed()).to.eql([1]);
        expect(counts.destroyed).to.equal(0);
      });
    }

    it('fail once after a change of type in the middle of a transaction, and spare the other connections', async () => {
      const { tm, insert, read } = setUpPrepared(2);
      const work = (id, options?) => value(concat(insert(id), read('body')).pipe(transactional(tm, options)));
      await Promise.all([work(1), work(2)]);
      await look('alter table note alter body type text');
      expect((await failure(work(3))).code).to.equal('0A000');
      await Promise.all([work(4), work(5)]);

      await look('alter table note alter body type varchar(9)');
      await work(6, { retry: 1 });
      expect(await committed()).to.eql([1, 2, 4, 5, 6]);
    });

    it("learn a column's new type within a minute where the server would convert to it silently", async () => {
      const clock = sinon.useFakeTimers({ now: Date.now(), toFake: ['Date'] });
      const { db } = setUpPrepared();
      const store$ = db
        .query('update note set id = $1 returning id::text', ['007'])
        .pipe(map(({ rows }) => rows[0].id));
      await value(store$);
      await look('alter table note alter id type text');
      clock.tick(60_001);
      expect(await value(store$)).to.equal('007');
    });

    it('are not retried for a bad value', async () => {
      const { tm, read, insert } = setUpPrepared();
      await value(read('body'));
      let attempts = 0;
      await failure(tm.execute(() => concat(insert(++attempts), read('body', 'x')), { retry: 3 }));
      expect(attempts).to.equal(1);
    });

    it('survive DEALLOCATE ALL', async () => {
      const { read, pool } = setUpPrepared();
      await value(read('body'));
      await pool.query('deallocate all');
      expect(await value(read('body'))).to.eql([{ body: 'a' }]);
    });

    it('never run twice when they fail as they run', async () => {
      const { db } = setUpPrepared();
      await look('drop sequence if exists runs; create sequence runs');
      const divide = (by) => db.query("select 1 / (nextval('runs') * $1::int)", [by]);
      await value(divide(1));
      expect((await failure(divide(0))).code).to.equal('22012');
      expect(await look('select last_value from runs')).to.eql([{ last_value: '2' }]);
    });

    it('give the error of a bad value, and go on', async () => {
      const { tm, read, onServer } = setUpPrepared();
      await value(read('body'));
      expect((await failure(read('body', 'x').pipe(transactional(tm)))).code).to.equal('22P02');
      expect(await value(read('body'))).to.eql([{ body: 'a' }]);
      expect(await onServer()).to.have.length(1);
    });
  });
}

describe('the option prepare', () => {
  it('is off by default, and must be a boolean', async () => {
    const { insert, pool } = setUp({ max: 1 });
    await value(insert(1));
    expect((await pool.query('select from pg_prepared_statements')).rowCount).to.equal(0);
    expect(() => new PgAdapter(pool, { prepare: 100 })).to.throw(TypeError, '"prepare"');
  });
});
