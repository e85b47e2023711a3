import { expect } from 'chai';
import { concat, concatMap, EMPTY, from, ignoreElements, merge, NEVER, of } from 'rxjs';
import {
  CannotCreateTransactionError,
  TransactionClosedError,
  transactional,
  UnexpectedRollbackError,
  within,
} from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, boom$, deferred, failure, ids, step, swallow, value, values } from '../../support/observe';
import { committed, look } from '../../support/server';

const NESTED = { propagation: 'NESTED' } as const;

describe('a NESTED scope', () => {
  it('lets the transaction survive an SQL error', async () => {
    const { tm, insert } = setUp();
    const duplicate$ = concat(insert(2), insert(1)).pipe(transactional(tm, NESTED), swallow);
    expect(await values(concat(insert(1), duplicate$, insert(3)).pipe(transactional(tm)))).to.eql([1, 3]);
    expect(await committed()).to.eql([1, 3]);
  });

  it('undoes only itself among three concurrent siblings', async () => {
    const { tm, insert } = setUp();
    const sibling = (id, last$) =>
      concat(insert(id), insert(id + 1), last$).pipe(transactional(tm, NESTED), swallow);
    await values(merge(sibling(10, EMPTY), sibling(20, boom$), sibling(30, EMPTY)).pipe(transactional(tm)));
    expect(await committed()).to.eql([10, 11, 30, 31]);
  });

  it("makes the parent's statements and joined siblings wait, so that its rollback spares them", async () => {
    const { tm, insert } = setUp();
    const isOpen = deferred();
    const nested$ = concat(insert(1), step(isOpen.resolve), insert(2), insert(3), boom$).pipe(
      transactional(tm, NESTED),
    );
    const others$ = concat(isOpen.promise, merge(insert(4), insert(5).pipe(transactional(tm))));
    await values(merge(nested$.pipe(swallow), others$).pipe(transactional(tm)));
    expect(await committed()).to.eql([4, 5]);
  });

  it('undoes the savepoints that were released inside it', async () => {
    const { tm, insert } = setUp();
    const middle$ = concat(insert(2).pipe(transactional(tm, NESTED)), insert(3), boom$).pipe(
      transactional(tm, NESTED),
    );
    await values(concat(middle$.pipe(swallow), insert(1)).pipe(transactional(tm)));
    expect(await committed()).to.eql([1]);
  });

  it('keeps the rollback-only mark of a joined scope to itself', async () => {
    const { tm, insert } = setUp();
    await tm.run(async (tx) => {
      const marked$ = concat(insert(1), boom$).pipe(transactional(tm), swallow, transactional(tm, NESTED));
      const error = await failure(marked$);
      expect(error).to.be.instanceOf(UnexpectedRollbackError);
      expect(error.cause).to.equal(boom);
      expect(tx.isRollbackOnly).to.equal(false);
      await value(insert(2));
    });
    expect(await committed()).to.eql([2]);
  });

  it('does not clear a mark that was set outside it', async () => {
    const { tm, insert } = setUp();
    const work$ = concat(
      boom$.pipe(transactional(tm), swallow),
      concat(insert(1), boom$).pipe(transactional(tm, NESTED), swallow),
    );
    expect(await failure(work$.pipe(transactional(tm)))).to.be.instanceOf(UnexpectedRollbackError);
  });

  it('fails when it swallows an SQL error, and the transaction goes on', async () => {
    const { tm, db, insert } = setUp();
    await tm.run(async () => {
      const error = await failure(
        concat(insert(1), db.query('select 1/0')).pipe(swallow, transactional(tm, NESTED)),
      );
      expect(error).to.be.instanceOf(UnexpectedRollbackError);
      expect(error.cause.code).to.equal('22012');
      await value(insert(2));
    });
    expect(await committed()).to.eql([2]);
  });

  it('cannot rescue a transaction that had failed before it', async () => {
    const { tm, db, insert } = setUp();
    const work$ = concat(
      db.query('select 1/0').pipe(swallow),
      insert(1).pipe(transactional(tm, NESTED), swallow),
    );
    expect((await failure(work$.pipe(transactional(tm)))).cause.code).to.equal('22012');
  });

  it('rolls back quietly on its own setRollbackOnly()', async () => {
    const { tm, insert } = setUp();
    const nested$ = tm.execute((tx) => (tx.setRollbackOnly(), insert(1)), NESTED);
    expect(await values(concat(nested$, insert(2)).pipe(transactional(tm)))).to.eql([1, 2]);
    expect(await committed()).to.eql([2]);
  });

  it('refuses statements that come after its rollback', async () => {
    const { tm, insert } = setUp();
    await tm.run(async () => {
      let nested;
      await failure(tm.execute((tx) => ((nested = tx), boom$), NESTED));
      expect(await failure(insert(1).pipe(within(nested)))).to.be.instanceOf(TransactionClosedError);
    });
    expect(await committed()).to.eql([]);
  });

  it('sends nothing if it runs no statement', async () => {
    const { tm, counts } = setUp();
    await values(
      concat(of(1).pipe(transactional(tm, NESTED)), boom$.pipe(transactional(tm, NESTED), swallow)).pipe(
        transactional(tm),
      ),
    );
    expect(counts.acquired).to.equal(0);
  });

  it('leaves no savepoint behind, whichever way it ends', async () => {
    const { tm, insert, sent } = setUp();
    const each = (id) => concat(insert(id), id % 2 ? EMPTY : boom$).pipe(transactional(tm, NESTED), swallow);
    await values(from(ids(10)).pipe(concatMap(each), transactional(tm)));
    expect(sent.filter((text) => text.includes('RELEASE SAVEPOINT'))).to.have.length(10);
    expect(await committed()).to.eql([1, 3, 5, 7, 9]);
  });

  it('does not run a statement whose SAVEPOINT failed', async () => {
    const { tm, db, wiretap } = setUp();
    await look('create sequence tries');
    wiretap.rewrite = (text) => (text.startsWith('SAVEPOINT') ? 'select 1/0' : text);
    const work$ = db.query("select nextval('tries')").pipe(transactional(tm, NESTED), transactional(tm));
    expect((await failure(work$)).code).to.equal('22012');
    expect(await look('select is_called from tries')).to.eql([{ is_called: false }]);
  });

  it('takes the transaction with it when ROLLBACK TO SAVEPOINT fails, and keeps its own error', async () => {
    const { tm, insert, wiretap, reported, counts } = setUp();
    wiretap.rewrite = (text) => (text.startsWith('ROLLBACK TO') ? 'select 1/0' : text);
    const run = tm.run(async () => {
      await value(insert(1));
      expect(await failure(concat(insert(2), boom$).pipe(transactional(tm, NESTED)))).to.equal(boom);
      expect(await failure(insert(3))).to.be.instanceOf(UnexpectedRollbackError);
    });
    expect(await failure(run)).to.be.instanceOf(UnexpectedRollbackError);
    expect(reported.splice(0).map(({ during }) => during)).to.eql(['ROLLBACK TO SAVEPOINT']);
    expect(counts.destroyed).to.equal(1);
    expect(await committed()).to.eql([]);
  });

  for (const isCaught of [true, false]) {
    it(`whose ROLLBACK TO fails ends the owner with ${isCaught ? 'the loss, if its error was caught' : 'its own error'}`, async () => {
      const { tm, insert, wiretap, reported } = setUp();
      wiretap.rewrite = (text) => (text.startsWith('ROLLBACK TO') ? 'select 1/0' : text);
      const nested$ = concat(insert(1), boom$).pipe(transactional(tm, NESTED));
      const error = await failure(
        concat(isCaught ? nested$.pipe(swallow) : nested$, NEVER).pipe(transactional(tm)),
      );
      if (isCaught) expect(error).to.be.instanceOf(UnexpectedRollbackError);
      else expect(error).to.equal(boom);
      expect(reported.splice(0)).to.have.length(1);
    });
  }

  it('fails the transaction when RELEASE SAVEPOINT fails', async () => {
    const { tm, insert, wiretap } = setUp();
    wiretap.rewrite = (text) => (text.startsWith('RELEASE') ? 'select 1/0' : text);
    const work$ = concat(insert(1).pipe(transactional(tm, NESTED)), insert(2).pipe(swallow));
    expect((await failure(work$.pipe(transactional(tm)))).code).to.equal('22012');
    expect(await committed()).to.eql([]);
  });

  it('that idles fails those behind it after acquireTimeout', async () => {
    const { tm, insert, pool } = setUp({ adapter: { acquireTimeout: 200 } });
    await pool.query('select');
    const run = tm.run((parent) => values(insert(1).pipe(within(parent), transactional(tm, NESTED))));
    const error = await failure(run);
    expect(error).to.be.instanceOf(CannotCreateTransactionError);
    expect(error.message).to.include('NESTED');
  });

  it('that is busy may keep others waiting for longer than that', async () => {
    const { tm, db, insert, pool } = setUp({ adapter: { acquireTimeout: 200 } });
    await pool.query('select');
    const slow$ = db.query('select pg_sleep(0.25)').pipe(ignoreElements(), transactional(tm, NESTED));
    await values(
      merge(slow$, slow$, insert(1).pipe(transactional(tm, NESTED)), insert(2)).pipe(transactional(tm)),
    );
    expect(await committed()).to.eql([1, 2]);
  });
});
