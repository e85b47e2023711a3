import { expect } from 'chai';
import { concat } from 'rxjs';
import {
  ImplicitCommitError,
  TransactionClosedError,
  transactional,
  UnexpectedRollbackError,
} from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, boom$, failure, hang, swallow, value, values, watch } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { committed } from '../../support/server';

describe("a user's statement that ends the transaction", () => {
  for (const [sql, type, rows] of [
    ['COMMIT', ImplicitCommitError, [1]],
    ['end', ImplicitCommitError, [1]],
    ['COMMIT AND CHAIN', ImplicitCommitError, [1]],
    ['COMMIT; BEGIN', ImplicitCommitError, [1]],
    ['COMMIT; select 1/0', ImplicitCommitError, [1]],
    ['ROLLBACK; insert into item values (9)', ImplicitCommitError, [9]],
    ['ROLLBACK', UnexpectedRollbackError, []],
    ['ROLLBACK AND CHAIN', UnexpectedRollbackError, []],
  ] as const) {
    it(`gives ${type.name} for "${sql}", and later statements are refused`, async () => {
      const { tm, db, insert } = setUp();
      const heard: unknown[] = [];
      const run = tm.run(
        async (tx) => {
          tx.afterCompletion((outcome) => heard.push(outcome));
          await value(insert(1));
          heard.push((await failure(db.query(sql))).constructor, (await failure(insert(2))).constructor);
        },
        { retry: { count: 1, when: (error) => error instanceof ImplicitCommitError } },
      );
      expect(await failure(run)).to.be.instanceOf(type);
      expect(heard).to.eql([type, type, type === ImplicitCommitError ? 'unknown' : 'rolled-back']);
      expect(await committed()).to.eql(rows);
    });
  }

  it('is never reported as a clean rollback, whatever error follows', async () => {
    const { tm, db, insert } = setUp();
    const error = await failure(
      concat(insert(1), db.query('COMMIT').pipe(swallow), boom$).pipe(transactional(tm)),
    );
    expect(error).to.be.instanceOf(ImplicitCommitError);
    expect(error.cause).to.equal(boom);
  });

  it('is noticed inside a savepoint', async () => {
    const { tm, db, insert } = setUp();
    const nested$ = concat(insert(1), db.query('COMMIT')).pipe(
      transactional(tm, { propagation: 'NESTED' }),
      swallow,
    );
    expect(await failure(nested$.pipe(transactional(tm)))).to.be.instanceOf(ImplicitCommitError);
  });

  it('is noticed on a lent client, which then sends nothing more', async () => {
    const { tm, db } = setUp();
    const lent$ = db.use(async (client) => {
      await client.query('COMMIT');
      await client.query('insert into item values (1)');
    });
    expect(await failure(lent$.pipe(transactional(tm)))).to.be.instanceOf(ImplicitCommitError);
    const rolledBack$ = db.use((client) =>
      client.query('ROLLBACK').then(() => client.query('insert into item values (1)')),
    );
    expect(await failure(rolledBack$.pipe(transactional(tm)))).to.be.instanceOf(TransactionClosedError);
    expect(await committed()).to.eql([]);
  });

  it('is partial when a lent client had a write queued behind its ROLLBACK', async () => {
    const { tm, db } = setUp();
    const queued$ = db.use((client) =>
      Promise.all([client.query('ROLLBACK'), client.query('insert into item values (1)')]),
    );
    expect(await failure(queued$.pipe(transactional(tm)))).to.be.instanceOf(ImplicitCommitError);
    expect(await committed()).to.eql([1]);
  });

  it('goes to onError if the subscriber has left', async () => {
    const { tm, db, reported } = setUp();
    const { hang$, reached } = hang();
    const run = watch(concat(db.query('COMMIT').pipe(swallow), hang$).pipe(transactional(tm)));
    await reached;
    run.unsubscribe();
    await tm.drain();
    expect(reported.splice(0)[0].error).to.be.instanceOf(ImplicitCommitError);
  });

  it("is not confused with the user's own savepoints", async () => {
    const { tm, db, insert } = setUp();
    const work$ = concat(
      insert(1),
      db.query('savepoint own'),
      insert(1).pipe(swallow),
      db.query('rollback to own; release own'),
      insert(2),
    );
    await values(work$.pipe(transactional(tm)));
    expect(await committed()).to.eql([1, 2]);
  });
});

describe("a user's statement whose reply is lost", () => {
  for (const [sql, rows] of Object.entries({
    '/* mine */ COMMIT': [1],
    'select 1; end': [1],
    'do $$ begin perform 1; end $$': [],
    'rollback; insert into item values (2)': [2],
    "select case when true then 'commit'\nend": [],
  })) {
    for (const isLent of [false, true]) {
      it(`is ${rows.length > 0 ? 'no' : 'a'} clean rollback for ${JSON.stringify(sql)}${isLent ? ' on a lent client' : ''}`, async () => {
        const proxy = await startProxy();
        const { tm, db, insert } = setUp({ pool: proxy.pool });
        void proxy.on(sql, 'drop-reply');
        const lost$ = isLent ? db.use((client) => client.query(sql)) : db.query(sql);
        const error = await failure(concat(insert(1), lost$).pipe(transactional(tm)));
        expect(error instanceof ImplicitCommitError).to.equal(rows.length > 0);
        expect(await committed()).to.eql(rows);
      });
    }
  }
});
