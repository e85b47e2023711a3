import { expect } from 'chai';
import { Client } from 'pg';
import { concat, from, merge, mergeMap, Subject, takeUntil } from 'rxjs';
import { ImplicitCommitError, transactional, UnexpectedRollbackError } from '../../../lib';
import { setUp, SLEEP } from '../../support/fixture';
import { failure, ids, swallow, value, values, watch } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { closeGate, committed, until, untilBlocked, untilSleeping } from '../../support/server';

const pool = { pipeline: true };
const NESTED = { propagation: 'NESTED' } as const;

// An older pg ignores the option, and sends one statement at a time.
if ('pipeline' in new Client()) {
  describe('statements issued together on a pipelining pool', () => {
    it('go out in one write with BEGIN, and answer in the order issued', async () => {
      const proxy = await startProxy();
      const fixture = setUp({ max: 1, pool: { ...pool, ...proxy.pool } });
      await fixture.pool.query('select');
      const before = proxy.requests();
      expect(await values(merge(...ids(5).map(fixture.insert)).pipe(transactional(fixture.tm)))).to.eql(
        ids(5),
      );
      expect(proxy.requests() - before).to.equal(2);
    });

    it('are at most 64 in flight, and those behind can still be dropped', async () => {
      const { tm, db, insert, sent } = setUp({ pool });
      const gate = await closeGate();
      const leave = new Subject<void>();
      const done = values(
        merge(db.query(gate.pass), from(ids(200)).pipe(mergeMap(insert), takeUntil(leave))).pipe(
          transactional(tm),
        ),
      );
      await untilBlocked();
      expect(sent).to.have.length(1 + 64);
      leave.next();
      await gate.open();
      await done;
      expect(await committed()).to.eql(ids(63));
    });

    it('give the first error, not that of a statement behind it', async () => {
      const { tm, insert, counts } = setUp({ pool });
      expect((await failure(merge(...[1, 2, 2, 3, 4].map(insert)).pipe(transactional(tm)))).code).to.equal(
        '23505',
      );
      expect(counts.destroyed).to.equal(0);
    });

    it('give that error also when it has further to go, so that retry sees it', async () => {
      const { tm, db, insert } = setUp({ pool });
      const conflict$ = db.query("do $$ begin raise using errcode = '40001'; end $$").pipe(transactional(tm));
      await values(
        tm.execute(({ attempt }) => merge(attempt === 1 ? conflict$ : [], insert(attempt)), { retry: 1 }),
      );
      expect(await committed()).to.eql([2]);
    });

    it("do not run behind a ROLLBACK when they are issued from pg's own callback", async () => {
      const { tm, db } = setUp({ pool });
      const work$ = db.use(
        (client) =>
          new Promise((resolve) => {
            client.query('select', () => client.query('insert into item values (1)', resolve));
            client.query('rollback', () => undefined);
          }),
      );
      await failure(work$.pipe(transactional(tm)));
      expect(await committed()).to.eql([]);
    });

    it('go one at a time after CLOSE ALL, and under query_timeout, which would count their wait', async () => {
      const { tm, db, insert } = setUp({ pool });
      await values(concat(db.query('close all'), merge(insert(1), insert(2))).pipe(transactional(tm)));
      expect(await committed()).to.eql([1, 2]);

      const timed = setUp({ pool: { ...pool, query_timeout: 10_000 } });
      const gate = await closeGate();
      const done = values(merge(timed.db.query(gate.pass), timed.insert(3)).pipe(transactional(timed.tm)));
      await untilBlocked();
      expect(timed.sent).to.eql(['BEGIN', gate.pass]);
      await gate.open();
      await done;
    });

    for (const [sql, type, rows] of [
      ['commit', ImplicitCommitError, [1]],
      ['commit and chain', ImplicitCommitError, [1]],
      ['rollback', UnexpectedRollbackError, []],
      ['rollback and chain', UnexpectedRollbackError, []],
    ] as const) {
      it(`do not run behind a user's own ${sql}`, async () => {
        const { tm, db, insert } = setUp({ pool });
        const simple$ = db.query('insert into item values (3)');
        const work$ = merge(
          ...[insert(1), db.query(sql), simple$, insert(2)].map((step$) => step$.pipe(swallow)),
        );
        expect(await failure(work$.pipe(transactional(tm)))).to.be.instanceOf(type);
        expect(await committed()).to.eql(rows);
      });
    }

    it("stay on their side of a savepoint, whose rollback undoes no other's", async () => {
      const { tm, insert } = setUp({ pool });
      const nested$ = merge(insert(3), insert(3), insert(4)).pipe(transactional(tm, NESTED), swallow);
      await values(merge(insert(1), insert(2), nested$, insert(5), insert(6)).pipe(transactional(tm)));
      expect(await committed()).to.eql([1, 2, 5, 6]);
    });

    it('finish before a use() callback starts, and wait for it', async () => {
      const { tm, db, insert } = setUp({ pool });
      const order: unknown[] = [];
      const lent$ = db.use(async (client) => (await client.query('select from item')).rowCount * 10);
      merge(insert(1), insert(2), lent$, insert(3))
        .pipe(transactional(tm))
        .subscribe((emitted) => order.push(emitted));
      await until('all have answered', () => order.length === 4);
      expect(order).to.eql([1, 2, 20, 3]);
    });

    it('are all stopped by a cancellation, which keeps the connection', async () => {
      const { tm, db, insert, counts } = setUp({ max: 1, pool });
      const run = watch(
        merge(insert(1), db.query(SLEEP), db.query(SLEEP), insert(2)).pipe(transactional(tm)),
      );
      await untilSleeping();
      run.unsubscribe();
      await value(insert(3).pipe(transactional(tm)));
      expect(await committed()).to.eql([3]);
      expect(counts.destroyed).to.equal(0);
    });

    it('go on after one whose value or row the client cannot handle', async () => {
      const { tm, db, insert } = setUp({ pool, adapter: { prepare: true } });
      const refuse = () => {
        throw new Error('no');
      };
      const echo = (given) => db.query('select $1::text', [given]);
      const unreadable$ = db.query({ text: 'select 1', types: { getTypeParser: () => refuse } });
      const work$ = merge(
        insert(1),
        echo({ toPostgres: refuse }).pipe(swallow),
        echo('behind it'),
        unreadable$.pipe(swallow),
        insert(2),
      );
      await values(concat(work$, echo('fine')).pipe(transactional(tm)));
      expect(await committed()).to.eql([1, 2]);
    });

    it('do not count as an idle savepoint scope while they run', async () => {
      const fixture = setUp({ pool, adapter: { acquireTimeout: 100 } });
      await fixture.pool.query('select');
      const slow$ = fixture.db.query('select pg_sleep(0.3)').pipe(transactional(fixture.tm, NESTED));
      await values(merge(slow$, fixture.insert(1)).pipe(transactional(fixture.tm)));
      expect(await committed()).to.eql([1]);
    });
  });
}
