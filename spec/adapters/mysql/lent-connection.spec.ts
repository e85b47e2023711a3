import { promisify } from 'node:util';
import { expect } from 'chai';
import { concat } from 'rxjs';
import {
  currentTransaction,
  IllegalTransactionStateError,
  ImplicitCommitError,
  transactional,
} from '../../../lib';
import { committed, describeMysql, look, setUp, SLEEP, sleepers, untilSleeping } from '../../support/mysql';
import { boom, boom$, failure, value, values } from '../../support/observe';

const INSERT = 'insert into item values (?)';

describeMysql('a lent MySQL connection', () => {
  it("runs query, execute and prepared statements in the transaction, between the adapter's own", async () => {
    const { tm, db, insert } = setUp({ max: 1 });
    const write$ = db.use(async (connection) => {
      await connection.query(INSERT, [1]);
      await Promise.all([connection.execute(INSERT, [2]), value(insert(3)), connection.ping()]);
      const prepared = await connection.prepare(INSERT);
      await prepared.execute([4]);
      return connection.escape("it's");
    });
    expect(await failure(concat(write$, boom$).pipe(transactional(tm)))).to.equal(boom);
    expect(await committed()).to.eql([]);
    expect(await values(write$.pipe(transactional(tm)))).to.eql(["'it\\'s'"]);
    expect(await committed()).to.eql([1, 2, 3, 4]);
  });

  it('has callbacks and streams on a callback pool, and calls back in the transaction', async () => {
    const { tm, db } = setUp({ style: 'callback', max: 1 });
    const work$ = db.use(async (connection) => {
      const name = await new Promise((resolve) =>
        connection.execute(INSERT, [1], () => resolve(currentTransaction().name)),
      );
      await connection.promise().query(INSERT, [2]);
      return [name, await connection.query('select id from item order by id').stream().toArray()];
    });
    expect(await value(work$.pipe(transactional(tm, { name: 'mine' })))).to.eql([
      'mine',
      [{ id: 1 }, { id: 2 }],
    ]);
  });

  it('makes the commit wait for statements that the callback did not await', async () => {
    const { tm, db } = setUp();
    const hasty$ = db.use(
      (connection) => void [connection.query('do sleep(0.02)'), connection.execute(INSERT, [1])],
    );
    await values(hasty$.pipe(transactional(tm)));
    expect(await committed()).to.eql([1]);
  });

  it('reports a failure to prepare once, and goes on', async () => {
    const { tm, db } = setUp({ style: 'callback' });
    const codes: string[] = [];
    const work$ = db.use((connection) => {
      connection.execute('select nonsense', [], (error) => codes.push(error.code));
      return connection.promise().query(INSERT, [1]);
    });
    await value(work$.pipe(transactional(tm)));
    expect(codes).to.eql(['ER_BAD_FIELD_ERROR']);
    expect(await committed()).to.eql([1]);
  });

  it("sends nothing into the next borrower's transaction once the loan is over", async () => {
    const { tm, db, insert } = setUp({ max: 1, style: 'callback' });
    const [kept, prepared] = await value(
      db.use(async (connection) => [connection, await connection.promise().prepare(INSERT)]),
    );
    await tm.run(async () => {
      await value(insert(1));
      for (const late of [
        () => kept.promise().query(INSERT, [2]),
        () => kept.promise().execute(INSERT, [3]),
        () => promisify(kept.commit).call(kept),
        () => prepared.execute([4]),
        () => kept.query('select 1').stream().toArray(),
      ]) {
        // Older versions of the driver copy an error that they reject with.
        expect((await failure(late())).code).to.equal('TRANSACTION_CLOSED');
      }
    });
    expect(await committed()).to.eql([1]);
  });

  for (const method of ['release', 'end', 'destroy', 'close', 'changeUser', 'reset']) {
    it(`refuses ${method}()`, async () => {
      const { tm, db } = setUp();
      const error = await failure(db.use((connection) => connection[method]({})).pipe(transactional(tm)));
      expect(error).to.be.instanceOf(IllegalTransactionStateError);
    });
  }

  for (const method of ['commit', 'beginTransaction']) {
    it(`cannot hide that ${method}() ended the transaction`, async () => {
      const { tm, db } = setUp();
      const work$ = db.use((connection) =>
        Promise.allSettled([
          connection.query(INSERT, [1]),
          connection[method](),
          connection.query(INSERT, [2]),
        ]),
      );
      expect(await failure(work$.pipe(transactional(tm)))).to.be.instanceOf(ImplicitCommitError);
      expect(await committed()).to.eql([1]);
    });
  }

  it('may have a transaction of its own outside ours, but not leave it open', async () => {
    const { db } = setUp({ max: 1 });
    const write = (id: number, end: boolean) =>
      db.use(async (connection) => {
        await connection.beginTransaction();
        await connection.query(INSERT, [id]);
        if (end) await connection.commit();
      });
    expect(await failure(write(1, false))).to.be.instanceOf(IllegalTransactionStateError);
    await value(write(2, true));
    expect(await committed()).to.eql([2]);
  });

  it('fails a stream, and what is queued behind it, when the server closes the connection', async () => {
    const { tm, db } = setUp({ style: 'callback' });
    let pending;
    const work$ = db.use(
      (connection) =>
        (pending = Promise.allSettled([
          connection.query(SLEEP).stream().toArray(),
          connection.promise().execute(INSERT, [1]),
        ])),
    );
    const failed = failure(work$.pipe(transactional(tm)));
    await untilSleeping();
    await look(`kill ${(await sleepers())[0]}`);
    await failed;
    expect((await pending).map(({ status }) => status)).to.eql(['rejected', 'rejected']);
    expect(await committed()).to.eql([]);
  });
});
