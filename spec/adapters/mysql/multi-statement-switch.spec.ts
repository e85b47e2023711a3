import { expect } from 'chai';
import { createPool } from 'mysql2';
import { concat } from 'rxjs';
import { transactional } from '../../../lib';
import { MysqlAdapter } from '../../../lib/adapters/mysql';
import { committed, describeMysql, look, setUp } from '../../support/mysql';
import { boom$, failure, swallow, value, values } from '../../support/observe';

const start = (pool = {}) => setUp({ max: 1, pool, adapter: { combineStatements: true } });
const TRACE = 'insert into untransactional values (1)';

describeMysql('the option combineStatements', () => {
  it('sends START TRANSACTION and SAVEPOINT in the text of the next statement', async () => {
    const { tm, insert, sent } = start();
    const nested$ = concat(insert(2), boom$).pipe(transactional(tm, { propagation: 'NESTED' }), swallow);
    await values(concat(insert(1), nested$, insert(3)).pipe(transactional(tm)));
    expect(sent).to.eql([
      'START TRANSACTION; insert into item values (1)',
      'SAVEPOINT rxtx_savepoint_0; insert into item values (2)',
      'ROLLBACK TO SAVEPOINT rxtx_savepoint_0',
      'insert into item values (3)',
      'COMMIT',
    ]);
    expect(await committed()).to.eql([1, 3]);
  });

  it('leaves multiple statements off for every other text, after a success and after a failure', async () => {
    const { tm, db, pool, insert, counts } = start();
    const two$ = db.query(`select 0; ${TRACE}`);
    for (const work$ of [
      two$,
      concat(insert(1), two$),
      db.batch([db.query('select 0'), db.query('select 0'), two$]),
    ])
      expect((await failure(work$.pipe(transactional(tm)))).code).to.equal('ER_PARSE_ERROR');
    await failure(db.query('select nonsense').pipe(transactional(tm)));
    expect((await failure(pool.query(`select 0; ${TRACE}`))).code).to.equal('ER_PARSE_ERROR');
    expect([await look('select id from untransactional'), counts.opened]).to.eql([[], 1]);
  });

  for (const [setting, sql, given] of [
    ["sql_mode = 'NO_BACKSLASH_ESCAPES'", 'select ?', `'; ${TRACE}; -- `],
    ["sql_mode = 'NO_BACKSLASH_ESCAPES'", `select 'a\\'; ${TRACE}; -- '`],
    ["sql_mode = 'ANSI_QUOTES'", `select 1 as "a\\"; ${TRACE}; -- "`],
    ['names gbk', `select '€\\'; ${TRACE}; -- '`],
    ['names gbk', 'select ?', `€'; ${TRACE}; -- `],
  ]) {
    it(`makes no second statement of ${JSON.stringify(given ?? sql)} after SET ${setting}`, async () => {
      const { tm, db, pool } = start();
      await pool.query(`set ${setting}`);
      const statement$ = db.query(sql, [given]);
      await values(statement$.pipe(transactional(tm), swallow));
      await values(db.batch([statement$, db.query('select 0')]).pipe(swallow));
      expect(await look('select id from untransactional')).to.eql([]);
    });
  }

  it('sends a letter alone if its encoding could make a quote of it', async () => {
    const { db, sent } = start({ charset: 'latin1' });
    await values(
      db.batch([db.query('select 0'), db.query('select ?', [`\u0127; ${TRACE}; -- `])]).pipe(swallow),
    );
    expect(sent[0]).to.equal('START TRANSACTION; select 0');
    expect(await look('select id from untransactional')).to.eql([]);
  });

  it('keeps FOUND_ROWS() and the warnings, and refuses the ROW_COUNT() that it has replaced', async () => {
    const { tm, db, scalar, insert } = start();
    const after = (first$, sql: string) => concat(first$, scalar(sql)).pipe(transactional(tm));
    const page$ = db.query('select sql_calc_found_rows id from account limit 1');
    expect(await value(after(page$, 'select found_rows()'))).to.equal(2);
    expect(await value(after(db.query("select 1 + '1x'"), 'select @@warning_count'))).to.equal(1);
    expect((await failure(after(insert(1), 'select row_count()'))).message).to.include('combineStatements');
  });

  it('keeps a transaction whose first statement it has refused', async () => {
    const { tm, scalar, insert } = start();
    await values(concat(scalar('select row_count()').pipe(swallow), insert(1)).pipe(transactional(tm)));
    expect(await committed()).to.eql([1]);
  });

  it('reads a reply whose packet numbers wrap around', async () => {
    const { tm, db } = start();
    const rows$ = db.query(`select 1 from ${[...'abcdefghi'].map((name) => `account ${name}`).join()}`);
    expect((await value(rows$.pipe(transactional(tm))))[0]).to.have.length(512);
  });

  for (const [request, option] of [
    ['on', 0],
    ['off', 1],
  ] as const) {
    it(`closes a connection whose server refuses to turn multiple statements ${request}`, async () => {
      const { tm, pool, insert, counts } = start();
      const lent = await pool.getConnection();
      const native = lent.connection;
      const write = native.write.bind(native);
      // The server knows no option 9.
      native.write = (bytes: Buffer) =>
        write(bytes[4] === 0x1b && bytes[5] === option ? Buffer.from([3, 0, 0, 0, 0x1b, 9, 0]) : bytes);
      lent.release();
      expect((await failure(insert(1).pipe(transactional(tm)))).message).to.include('COM_SET_OPTION');
      await value(insert(2).pipe(transactional(tm)));
      expect([await committed(), counts.opened]).to.eql([[2], 2]);
    });
  }

  it('is refused on a pool with compression', () => {
    const pool = createPool({ compress: true });
    expect(() => new MysqlAdapter(pool, { combineStatements: true })).to.throw(TypeError, 'compress');
    pool.end();
  });
});
