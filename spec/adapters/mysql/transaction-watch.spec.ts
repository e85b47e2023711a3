import { expect } from 'chai';
import { concat, defer, merge } from 'rxjs';
import { ImplicitCommitError, transactional, UnexpectedRollbackError } from '../../../lib';
import { isPlainStatement } from '../../../lib/adapters/mysql/plain-statement';
import { committed, describeMysql, look, rival, setUp, startProxy, untilRunning } from '../../support/mysql';
import { boom, boom$, failure, swallow, value, values, watch } from '../../support/observe';

import { until } from '../../support/server';

const ALWAYS = { retry: { count: 2, when: () => true } };

const PROCEDURES = `
  create procedure add_item(n int) begin insert into item values (n); select n; end;
  create procedure lock_second() update account set balance = 0 where id = 2;
  create procedure commit_and_go_on() begin commit; start transaction; end;
  create procedure undo_and_log() begin rollback; insert into item values (9); end;
  create procedure toggle() begin set autocommit = 0; set autocommit = 1; set autocommit = 0; insert into item values (9); end;
  create procedure log_and_resignal() begin
    declare exit handler for sqlexception begin insert into item values (9); resignal; end;
    call lock_second();
  end;
  create procedure commit_and_lock() begin commit; update account set balance = 0 where id = 2; end`;

/** Makes `victim$`, which locks account 2, lose a deadlock. InnoDB spares the transaction that wrote more. */
function losingDeadlock({ db }: ReturnType<typeof setUp>, victim$) {
  return defer(async () => {
    const other = await rival();
    await other.query('insert into item values (101), (102), (103), (104), (105), (106), (107), (108)');
    await other.query('update account set balance = 1 where id = 2');
    await value(db.query('update account set balance = 1 where id = 1'));
    const blocked = other.query('update account set balance = 2 where id = 1');
    await untilRunning('update account set balance = 2');
    return values(victim$).finally(() => blocked.then(() => other.query('rollback')));
  });
}

describeMysql('a MySQL transaction that the server ends', () => {
  before(() => look(PROCEDURES));
  const LOCK_SECOND = 'update account set balance = 0 where id = 2';

  describe('by a deadlock', () => {
    for (const [title, victim] of Object.entries({
      'query()': (db) => db.query(LOCK_SECOND),
      'execute()': (db) => db.execute(LOCK_SECOND),
      'a procedure': (db) => db.query('call lock_second()'),
    })) {
      it(`refuses the inserts that follow when catchError swallows it in ${title}`, async () => {
        const fixture = setUp();
        const { tm, db, insert, sent } = fixture;
        const deadlock$ = losingDeadlock(fixture, victim(db)).pipe(swallow);
        const error = await failure(
          concat(insert(1), deadlock$, insert(2).pipe(swallow)).pipe(transactional(tm)),
        );
        expect(error).to.be.instanceOf(UnexpectedRollbackError);
        expect(error.cause.code).to.equal('ER_LOCK_DEADLOCK');
        expect(sent).not.to.include('insert into item values (2)');
        expect(await committed()).to.eql([]);
      });

      it(`is retried by default after it struck ${title}`, async () => {
        const fixture = setUp({ max: 1 });
        const { tm, db, insert, counts } = fixture;
        const work = ({ attempt }) =>
          concat(insert(attempt), attempt === 1 ? losingDeadlock(fixture, victim(db)) : []);
        expect(await values(tm.execute(work, { retry: 1 }))).to.eql([2]);
        expect(await committed()).to.eql([2]);
        expect(counts.opened).to.equal(1);
      });
    }

    it('cannot be saved by a NESTED scope, whose savepoint went with it', async () => {
      const fixture = setUp();
      const { tm, db, insert } = fixture;
      const nested$ = losingDeadlock(fixture, db.query(LOCK_SECOND)).pipe(
        transactional(tm, { propagation: 'NESTED' }),
        swallow,
      );
      const error = await failure(concat(insert(1), nested$, insert(2)).pipe(transactional(tm)));
      expect(error).to.be.instanceOf(UnexpectedRollbackError);
      expect(await committed()).to.eql([]);
    });

    it('refuses what a lent connection had queued behind it', async () => {
      const fixture = setUp();
      const { tm, db } = fixture;
      let results;
      const both$ = db.use(async (connection) => {
        results = await Promise.allSettled([
          connection.query(LOCK_SECOND),
          connection.execute('insert into item values (2)'),
        ]);
      });
      expect(await failure(losingDeadlock(fixture, both$).pipe(transactional(tm)))).to.be.instanceOf(
        UnexpectedRollbackError,
      );
      expect(results.map(({ reason }) => reason.code)).to.eql(['ER_LOCK_DEADLOCK', 'TRANSACTION_CLOSED']);
      expect(await committed()).to.eql([]);
    });

    it('leaves its isolation level to nobody', async () => {
      const fixture = setUp({ max: 1 });
      const { tm, db, scalar } = fixture;
      await failure(
        losingDeadlock(fixture, db.query(LOCK_SECOND)).pipe(
          transactional(tm, { isolation: 'READ_UNCOMMITTED' }),
        ),
      );
      await (await rival()).query('insert into item values (1)');
      expect(await value(scalar('select count(*) from item'))).to.equal(0);
    });
  });

  describe('by committing it', () => {
    for (const sql of [
      'create table scratch (id int)',
      'create table item (id int)',
      'drop table no_such_table',
      '/* a comment */ COMMIT',
      '/*!50000 commit */',
      '--\n-- A note\n--\ncreate table item as\nselect 1 as id',
      'commit and chain',
      'begin',
      'start transaction',
      'lock tables item write',
      'truncate untransactional',
      'call commit_and_go_on()',
      'select 1; commit; begin',
      "prepare hidden from 'commit'; execute hidden",
    ]) {
      it(`gives ImplicitCommitError for ${JSON.stringify(sql)}, is not retried, and refuses what follows`, async () => {
        const { tm, db, insert } = setUp({ max: 1, pool: { flags: ['MULTI_STATEMENTS'] } });
        const outcomes: string[] = [];
        const work$ = tm.execute((tx) => {
          tx.afterRollback(() => outcomes.push('afterRollback'));
          tx.afterCompletion((outcome) => outcomes.push(outcome));
          return merge(insert(1), db.query(sql).pipe(swallow), insert(2).pipe(swallow));
        }, ALWAYS);
        expect(await failure(work$)).to.be.instanceOf(ImplicitCommitError);
        expect(outcomes).to.eql(['unknown']);
        expect(await committed()).to.eql([1]);
      });
    }

    it('is no clean rollback when the DDL then fails as a deadlock would, by waiting for a lock', async () => {
      const { tm, db, insert } = setUp();
      await (await rival()).query('select * from account');
      const work$ = concat(
        db.query('set lock_wait_timeout = 1'),
        insert(1),
        db.query('alter table account add note int'),
      );
      const error = await failure(work$.pipe(transactional(tm, ALWAYS)));
      expect(error).to.be.instanceOf(ImplicitCommitError);
      expect(error.cause.code).to.equal('ER_LOCK_WAIT_TIMEOUT');
      expect(await committed()).to.eql([1]);
    });

    it('is no clean rollback when a procedure commits and then loses its wait for a lock', async () => {
      const { tm, db, insert } = setUp();
      await (await rival()).query('update account set balance = 1 where id = 2');
      const work$ = concat(
        db.query('set innodb_lock_wait_timeout = 1'),
        insert(1),
        db.query('call commit_and_lock()'),
      );
      expect(await failure(work$.pipe(transactional(tm)))).to.be.instanceOf(ImplicitCommitError);
      expect(await committed()).to.eql([1]);
    });

    it('is no clean rollback when a procedure rolls back and then writes', async () => {
      const { tm, db, insert } = setUp();
      const error = await failure(concat(insert(1), db.query('call undo_and_log()')).pipe(transactional(tm)));
      expect(error).to.be.instanceOf(ImplicitCommitError);
      expect(await committed()).to.eql([9]);
    });

    it('is no clean rollback when a NESTED scope hides it', async () => {
      const { tm, db, insert } = setUp();
      const nested$ = db.query('commit').pipe(transactional(tm, { propagation: 'NESTED' }), swallow);
      expect(await failure(concat(insert(1), nested$, boom$).pipe(transactional(tm)))).to.be.instanceOf(
        ImplicitCommitError,
      );
    });

    it('cannot happen with autocommit off, where it would not show: the statement is refused', async () => {
      const { tm, db, insert } = setUp();
      const work$ = concat(db.query('set autocommit = 0'), insert(1), db.query('call commit_and_go_on()'));
      expect((await failure(work$.pipe(transactional(tm)))).message).to.include('Leave autocommit on');
      expect(await committed()).to.eql([]);
    });

    it('is no clean rollback when a procedure commits by turning autocommit on and off', async () => {
      const { tm, db, insert } = setUp();
      expect(
        await failure(concat(insert(1), db.query('call toggle()'), boom$).pipe(transactional(tm))),
      ).to.be.instanceOf(ImplicitCommitError);
      expect(await committed()).to.eql([1]);
    });

    it("is no clean rollback when a procedure's handler writes after a deadlock", async () => {
      const fixture = setUp();
      const work$ = losingDeadlock(fixture, fixture.db.query('call log_and_resignal()')).pipe(
        transactional(fixture.tm, ALWAYS),
      );
      expect(await failure(work$)).to.be.instanceOf(ImplicitCommitError);
      expect(await committed()).to.eql([9]);
    });

    it("is no clean rollback when a user's own ROLLBACK could not undo a write", async () => {
      const { tm, db } = setUp();
      const work$ = concat(db.query('insert into untransactional values (1)'), db.query('rollback'));
      expect(await failure(work$.pipe(transactional(tm)))).to.be.instanceOf(ImplicitCommitError);
    });

    for (const fault of ['drop-reply', 'stall-reply'] as const) {
      it(`is no clean rollback when DDL meets ${fault}`, async () => {
        const proxy = await startProxy();
        const { tm, db, insert, reported } = setUp({ pool: proxy.pool });
        const impatience = new AbortController();
        void proxy.on('create table', fault).then(() => fault === 'stall-reply' && impatience.abort());
        const work$ = concat(insert(1), db.query('create table scratch (id int)'));
        expect(await failure(work$.pipe(transactional(tm, { signal: impatience.signal })))).to.be.instanceOf(
          ImplicitCommitError,
        );
        expect(reported.splice(0)).to.have.length(fault === 'stall-reply' ? 1 : 0);
        expect(await committed()).to.eql([1]);
      });
    }

    it('tells onError when the DDL is cancelled, since nobody else listens', async () => {
      const { tm, db, insert, reported } = setUp();
      await (await rival()).query('select * from account');
      const run = watch(
        concat(insert(1), db.query('alter table account add note int')).pipe(transactional(tm)),
      );
      await untilRunning('alter table');
      await until('it has committed', async () => (await committed()).length > 0);
      run.unsubscribe();
      await tm.drain();
      expect(reported.splice(0).map(({ error }) => error.code)).to.eql(['IMPLICIT_COMMIT']);
    });

    it('is seen from the status alone on a server that keeps no counters', async () => {
      const { tm, db, insert, wiretap } = setUp();
      wiretap.rewrite = (text) => (text.startsWith('SHOW SESSION') ? 'SHOW nonsense' : text);
      await value(db.query('call add_item(1)').pipe(transactional(tm)));
      expect(await failure(concat(insert(2), db.query('commit')).pipe(transactional(tm)))).to.be.instanceOf(
        ImplicitCommitError,
      );
      expect(await committed()).to.eql([1, 2]);
    });

    for (const propagation of ['REQUIRED', 'NESTED'] as const) {
      it(`is no clean rollback when a ${propagation} scope wrote to a table without transactions`, async () => {
        const { tm, db } = setUp();
        const inner$ = concat(db.query('insert into untransactional values (1)'), boom$).pipe(
          transactional(tm, { propagation }),
        );
        expect(await failure(inner$.pipe(swallow, transactional(tm)))).to.be.instanceOf(ImplicitCommitError);
        expect(await look('select id from untransactional')).to.eql([{ id: 1 }]);
      });
    }
  });

  for (const sql of ['rollback', 'rollback and chain']) {
    it(`by a user's own ${sql} is a rollback, and refuses what follows`, async () => {
      const { tm, db, insert } = setUp();
      const error = await failure(
        concat(insert(1), db.query(sql).pipe(swallow), insert(2)).pipe(transactional(tm)),
      );
      expect(error).to.be.instanceOf(UnexpectedRollbackError);
      expect(await committed()).to.eql([]);
    });
  }

  describe('is not one that', () => {
    it('met a lock wait timeout, which undoes its statement alone', async () => {
      const { tm, db, insert } = setUp();
      await (await rival()).query('update account set balance = 1 where id = 2');
      await tm.run(async () => {
        await values(concat(db.query('set innodb_lock_wait_timeout = 1'), insert(1)));
        expect((await failure(db.query(LOCK_SECOND))).code).to.equal('ER_LOCK_WAIT_TIMEOUT');
        await value(insert(2));
      });
      expect(await committed()).to.eql([1, 2]);
    });

    for (const sql of [
      'insert into item values (1)',
      'create tabel scratch',
      'call add_item(1)',
      'call add_item(5)',
      'create temporary table notes (id int) engine = InnoDB',
      'savepoint mine; insert into item values (6); rollback to mine',
      "select 'commit; begin'",
    ]) {
      it(`ran ${sql}`, async () => {
        const { tm, db, insert } = setUp({ pool: { multipleStatements: true } });
        const error = await failure(
          concat(insert(1), db.query(sql).pipe(swallow), insert(2), boom$).pipe(transactional(tm)),
        );
        expect(error).to.equal(boom);
        expect(await committed()).to.eql([]);
      });
    }

    it('reads ROW_COUNT() and the warnings of its last plain statement', async () => {
      const { tm, db, scalar } = setUp();
      const work$ = concat(
        db.query('update account set balance = 0'),
        db.query('set @n = row_count()'),
        scalar('select @n'),
      );
      expect(await value(work$.pipe(transactional(tm)))).to.equal(2);
      const warned$ = concat(db.query('insert ignore into item values (1), (1)'), scalar('show warnings'));
      expect(await value(warned$.pipe(transactional(tm)))).to.equal('Warning');
    });
  });
});

describe('a plain MySQL statement', () => {
  for (const [sql, isPlain] of Object.entries({
    ' /* a */ -- b\n # c\n (SELECT 1)': true,
    'update t set a = 1; ': true,
    'rollback to a': true,
    'update t set a = 1; commit': false,
    '/*! commit */ select': false,
    '/*M! commit */ select': false,
    'set statement a = 1 for commit': false,
    'set password = 1': false,
    'load index into cache t': false,
    selection: false,
    '/* unclosed select': false,
    '': false,
  })) {
    it(`is ${isPlain ? '' : 'not '}${JSON.stringify(sql)}`, () =>
      expect(isPlainStatement(sql, true)).to.equal(isPlain));
  }
});
