import { expect } from 'chai';
import { batchIndexOf, transactional } from '../../../lib';
import { afterSpec } from '../../support/clean-up';
import {
  BATCH_PATHS,
  committed,
  describeMysql,
  isThrowaway,
  look,
  rival,
  setUp,
  startProxy,
  untilRunning,
} from '../../support/mysql';
import { boom, failure, ids, swallow, value, watch } from '../../support/observe';

const failingCast = (field, next) => {
  if (field.name === 'bad') throw boom;
  return next();
};

for (const [way, setup] of Object.entries(BATCH_PATHS)) {
  const combines = way !== 'one by one';

  describeMysql(`a MySQL batch, sent ${way},`, () => {
    const start = (pool = {}) => {
      const fixture = setUp({ ...setup, pool: { ...setup.pool, ...pool } });
      return { ...fixture, add: (id: number) => fixture.db.query('insert into item values (?)', [id]) };
    };

    it('gives each statement its own result, decoded by its own options', async () => {
      const { db, tm, add, sent } = start();
      const [added, plain, array, cast, named, nested, updated, counted] = await value(
        db
          .batch([
            add(1),
            db.query('select ? as name -- why', ["O'Brien; \\ é\n"]),
            db.query({ sql: 'select 1, 2;', rowsAsArray: true }),
            db.query({ sql: 'select 3 as n', typeCast: (field) => `#${field.string()}` }),
            db.query({ sql: 'select :n as n', namedPlaceholders: true }, { n: '?' }),
            db.query({ sql: 'select id from item', nestTables: true }),
            db.query('update account set balance = 7'),
            db.query('select row_count() as n'),
          ])
          .pipe(transactional(tm, { isolation: 'SERIALIZABLE' })),
      );
      expect([plain, array, cast, named, nested, counted].map(([rows]) => rows)).to.eql([
        [{ name: "O'Brien; \\ é\n" }],
        [[1, 2]],
        [{ n: '#3' }],
        [{ n: '?' }],
        [{ item: { id: 1 } }],
        [{ n: 2 }],
      ]);
      expect(plain[1].map(({ name }) => name)).to.eql(['name']);
      expect(added[0]).to.include({ affectedRows: 1, serverStatus: 3 });
      expect(added[1]).to.equal(undefined);
      expect(updated[0]).to.include({ changedRows: 2 });
      expect(sent).to.have.length(combines ? 1 : 11);
      expect(await committed()).to.eql([1]);
    });

    it("formats each statement once with a pool's own formatter", async () => {
      const { db } = start({ queryFormat: (sql, given) => sql.replace(':v', () => `'${given[0]}'`) });
      const echo = (text: string) => db.query('select :v as v', [text]);
      const results = await value(db.batch([echo(':v'), echo('b')]));
      expect(results.map(([rows]) => rows)).to.eql([[{ v: ':v' }], [{ v: 'b' }]]);
    });

    it('gives a CALL all of its results, and stops behind one that commits', async () => {
      await look(`create procedure two() begin select 1 as a; select 2 as b; end;
        create procedure commits() commit`);
      afterSpec('data', () => look('drop procedure two; drop procedure commits'));
      const { db, add } = start();
      const [, , [called], [last]] = await value(
        db.batch([add(1), add(2), db.query('call two()'), db.query('select 3 as c'), add(3)]),
      );
      expect([called[0], called[1], last]).to.eql([[{ a: 1 }], [{ b: 2 }], [{ c: 3 }]]);
      const error = await failure(db.batch([add(4), db.query('call commits()'), add(5), add(6)]));
      expect(error.code).to.equal('IMPLICIT_COMMIT');
      expect(await committed()).to.eql([1, 2, 3, 4]);
    });

    it('names the statement that failed, and runs none behind it', async () => {
      const { db, add } = start();
      const unprintable = {
        toSqlString: () => {
          throw new Error('no');
        },
      };
      for (const [sql, given, code] of [
        ['insert into item values (1)', [], 'ER_DUP_ENTRY'],
        ['select from', [], 'ER_PARSE_ERROR'],
        ['select (select id from account where id <= a.id) from account a', [], 'ER_SUBQUERY_NO_1_ROW'],
        ['select ?', [unprintable], undefined],
      ] as const) {
        const trace$ = db.query('insert into untransactional values (1)');
        const error = await failure(db.batch([add(1), db.query('select 1'), db.query(sql, given), trace$]));
        expect([error.code, error.sql, batchIndexOf(error)]).to.eql([code, code && sql, 2]);
      }
      expect([await committed(), await look('select id from untransactional')]).to.eql([[], []]);
    });

    it('runs nothing behind a START TRANSACTION that fails', async () => {
      const { db, wiretap } = start();
      wiretap.rewrite = (text) => text.replace('START TRANSACTION', 'START nonsense');
      const write$ = db.query('insert into untransactional values (1)');
      const error = await failure(db.batch([write$, write$]));
      expect([error.code, batchIndexOf(error)]).to.eql(['ER_PARSE_ERROR', undefined]);
      expect(await look('select id from untransactional')).to.eql([]);
    });

    it('lets no open quote or comment reach into the next statement', async () => {
      const { db } = start();
      const next$ = db.query('select ?', ['; insert into untransactional values (1); -- ']);
      const closing$ = db.query('select ?', ['*/; insert into untransactional values (1); -- ']);
      for (const [open, after$] of [
        ["select 'a", next$],
        ["select 'a\\'", next$],
        ['select 1 + /*', closing$],
      ] as const) {
        const error = await failure(db.batch([db.query(open), after$]));
        expect([error.code, batchIndexOf(error)]).to.eql(['ER_PARSE_ERROR', 0]);
      }
      expect(await look('select id from untransactional')).to.eql([]);
    });

    it('is retried after a deadlock', async () => {
      const { db, tm, add } = start();
      const other = await rival();
      // The server picks the transaction that has written less.
      await other.query('insert into item values ?', [ids(20).map((id) => [100 + id])]);
      await other.query('update account set balance = 0 where id = 2');
      const credit = (id: number) => db.query(`update account set balance = balance + 1 where id = ${id}`);
      const done = value(db.batch([add(1), credit(1), credit(2)]).pipe(transactional(tm, { retry: 1 })));
      await untilRunning('update account set balance = balance + 1 where id = 2');
      await other.query('update account set balance = 0 where id = 1');
      await other.query('rollback');
      await done;
      expect(await look('select balance from account')).to.eql([{ balance: 101 }, { balance: 101 }]);
      expect(await committed()).to.eql([1]);
    });

    it('runs nothing behind a DO that hides a deadlock', async () => {
      const { db, add } = start();
      const other = await rival();
      await other.query('insert into item values ?', [ids(20).map((id) => [100 + id])]);
      await other.query('update account set balance = 0 where id = 2');
      const lock = 'do (select balance from account where id = 2 for update)';
      const debit$ = db.query('update account set balance = 1 where id = 1');
      const { ended } = watch(db.batch([debit$, db.query(lock), add(1)]));
      await untilRunning(lock);
      await other.query('update account set balance = 0 where id = 1');
      await other.query('rollback');
      expect([(await ended).completed, await committed()]).to.eql([false, []]);
    });

    it('has an unknown outcome if the reply to its COMMIT is lost', async () => {
      const proxy = await startProxy();
      const { db, add } = start(proxy.pool);
      void proxy.on('COMMIT', 'drop-reply');
      expect((await failure(db.batch([add(1), add(2)]))).code).to.equal('COMMIT_OUTCOME_UNKNOWN');
    });

    if (!combines) return;

    it('tells a refusal of COMMIT from an error that leaves the outcome open', async () => {
      const { db, add, wiretap } = start();
      const signal = (errno: number) => `signal sqlstate 'HY000' set mysql_errno = ${errno}`;
      wiretap.rewrite = (text) => text.replace('COMMIT', signal(1213));
      const refusal = await failure(db.batch([add(1)]));
      expect([refusal.errno, batchIndexOf(refusal)]).to.eql([1213, undefined]);
      wiretap.rewrite = (text) => text.replace('COMMIT', signal(1180));
      expect((await failure(db.batch([add(1)]))).code).to.equal('COMMIT_OUTCOME_UNKNOWN');
      // A proxy that has lost the server answers with a client's number.
      wiretap.rewrite = (text) => text.replace('select 1', signal(2013));
      expect((await failure(db.batch([add(1), db.query('select 1')]))).code).to.equal(
        'COMMIT_OUTCOME_UNKNOWN',
      );
      expect(await committed()).to.eql([]);
    });

    it('knows that it has not committed when a kill ends its text with no last word', async () => {
      const { db, tm, pool, add } = start();
      const lent = await pool.getConnection();
      const native = lent.connection;
      const write = native.write.bind(native);
      const controller = new AbortController();
      // No spec can aim a kill between two statements. A text that the server never gets is as silent.
      native.write = (bytes: Buffer) =>
        bytes.includes('COMMIT') ? process.nextTick(() => controller.abort(boom)) : write(bytes);
      lent.release();
      const batch$ = db.batch([add(1), add(2)]).pipe(transactional(tm, { signal: controller.signal }));
      expect(await failure(batch$)).to.equal(boom);
      await value(db.batch([add(3)]));
      expect(await committed()).to.eql([3]);
    });

    it('says that it is committed when a typeCast fails after the commit', async () => {
      const { db, add } = start({ typeCast: failingCast });
      const error = await failure(db.batch([add(1), db.query('select 1 as bad, 2'), add(2)]));
      expect([error.code, error.cause, batchIndexOf(error)]).to.eql(['UNREADABLE_RESULT', boom, 1]);
      expect(await committed()).to.eql([1, 2]);
    });

    it('commits nothing that ran behind a failed typeCast, even if the error is caught', async () => {
      const { db, tm, add } = start({ typeCast: failingCast });
      await failure(db.batch([db.query('select 1 as bad'), add(1)]).pipe(swallow, transactional(tm)));
      expect(await committed()).to.eql([]);
    });

    it('sends 10,000 statements in a few texts, and counts across them', async () => {
      const { db, add, sent } = start();
      const echoes = ids(10_000).map((id) => db.query(`select ${id} /* ${'-'.repeat(30)} */`));
      const error = await failure(db.batch([add(1), ...echoes, add(1)]));
      expect([error.code, batchIndexOf(error)]).to.eql(['ER_DUP_ENTRY', 10_001]);
      expect(sent.length).to.be.below(7);
      expect(await committed()).to.eql([]);
    });

    if (!isThrowaway) return;

    it('stays under a small max_allowed_packet', async () => {
      const [{ before }] = await look('select @@global.max_allowed_packet as `before`');
      afterSpec('data', () => look(`set global max_allowed_packet = ${before}`));
      await look('set global max_allowed_packet = 32768');
      const { db } = start();
      const lengths = ids(20).map((id) => db.query('select length(?) as n', ['é'.repeat(2000 + id)]));
      const results = await value(db.batch(lengths));
      expect(results.map(([[{ n }]]) => n)).to.eql(ids(20).map((id) => 2 * (2000 + id)));
    });
  });
}

describeMysql('a MySQL batch', () => {
  it('refuses a statement that would commit, before anything is sent', () => {
    const { db, sent } = setUp();
    for (const sql of [
      'create table scratch (id int)',
      '/* why */ DROP TABLE item',
      '/*!50000 truncate item */',
      'select 1; alter table item add n int',
      'lock tables item write',
      'analyze local table item',
      'set autocommit = 1',
      'commit',
      'begin',
    ])
      expect(() => db.batch([db.query('do 0'), db.query(sql)]), sql).to.throw(TypeError, 'Statement 1 of');
    expect(() => db.batch([db.execute('do 0')])).to.throw(TypeError, 'straight from');
    expect(sent).to.eql([]);
  });

  it('reports a commit whose reply comes only after the server was asked whether it had stopped', async () => {
    const { db, tm, pool, counts } = setUp({ max: 1, pool: { multipleStatements: true } });
    const lent = await pool.getConnection();
    const native = lent.connection;
    const write = native.write.bind(native);
    const controller = new AbortController();
    let held: Buffer | undefined;
    native.write = (bytes: Buffer) => {
      if (bytes.includes('SIGNAL')) write(held);
      if (!bytes.includes('COMMIT')) return write(bytes);
      held = bytes;
      process.nextTick(() => controller.abort(boom));
    };
    // The kills must miss, and no thread has this id.
    native.threadId = 2 ** 31;
    lent.release();
    let outcome;
    const work = (tx) => {
      tx.afterCompletion((heard) => (outcome = heard));
      return db.batch([db.query('insert into item values (1)')]);
    };
    await watch(tm.execute(work, { signal: controller.signal })).ended;
    await value(db.query('insert into item values (2)'));
    expect([outcome, await committed(), counts.opened]).to.eql(['committed', [1, 2], 1]);
  });

  it('takes statements that only look like those', async () => {
    const { db } = setUp();
    const texts = [
      'create temporary table own (id int)',
      "select '; drop table item'",
      'drop temporary table own',
    ];
    expect(await value(db.batch(texts.map((sql) => db.query(sql))))).to.have.length(3);
  });
});
