import { expect } from 'chai';
import { QueryRunnerAlreadyReleasedError, TransactionNotStartedError } from 'typeorm';
import { IllegalTransactionStateError, TransactionTimeoutError, UnexpectedRollbackError } from '../../../lib';
import { boom, deferred, failure, ids } from '../../support/observe';
import { onEachServer } from '../orm/fixture';
import { fail, FOR_UPDATE, joined, wallet } from './set-up';
import { Wallet } from './subject';

const add = (runner, id: number) => runner.manager.save(Wallet, wallet(id));

onEachServer("TypeORM's query runners", (server) => {
  const { committed, dialect, look } = server;
  const AROUND = { 'in no scope': (_tm, work) => work(), 'in a scope': (tm, work) => tm.run(work) };

  for (const [where, around] of Object.entries(AROUND)) {
    it(`commit, roll back and nest by hand, ${where}`, async () => {
      const { tm, runner } = await joined(server, { max: 1 });
      await around(tm, async () => {
        const one = runner();
        await one.connect();
        await one.startTransaction();
        await add(one, 1);
        await one.startTransaction();
        await add(one, 2);
        await one.rollbackTransaction();
        await one.startTransaction();
        await add(one, 3);
        await one.commitTransaction();
        await failure(one.manager.transaction(() => add(one, 4).then(fail)));
        expect(await one.manager.findOne(Wallet, FOR_UPDATE)).to.eql(wallet(1));
        expect([one.isTransactionActive, await committed()]).to.eql([true, []]);
        await one.commitTransaction();
        expect(one.isTransactionActive).to.equal(false);

        await one.startTransaction();
        await add(one, 5);
        await one.rollbackTransaction();
      });
      expect(await committed()).to.eql([1, 3]);
    });

    it(`roll back what is open at their release, ${where}`, async () => {
      const { tm, runner, wallets } = await joined(server, { max: 1 });
      await around(tm, async () => {
        const one = runner();
        await one.startTransaction();
        await add(one, 1);
        await one.startTransaction();
        await one.release();
        expect(await failure(one.query('select 1'))).to.be.instanceOf(QueryRunnerAlreadyReleasedError);
        expect(await failure(one.startTransaction())).to.be.instanceOf(QueryRunnerAlreadyReleasedError);
        await wallets.save(wallet(2));
      });
      expect(await committed()).to.eql([2]);
    });

    it(`end no transaction that they did not begin, ${where}`, async () => {
      const { tm, runner } = await joined(server);
      await around(tm, async () => {
        const one = runner();
        await add(one, 1);
        expect(await failure(one.commitTransaction())).to.be.instanceOf(TransactionNotStartedError);
        expect(await failure(one.rollbackTransaction())).to.be.instanceOf(TransactionNotStartedError);
        await one[Symbol.asyncDispose]();
      });
      expect(await committed()).to.eql([1]);
    });

    it(`take saves and transactions side by side, ${where}`, async () => {
      const { tm, runner } = await joined(server);
      const one = runner();
      await around(tm, async () => {
        await Promise.all(ids(8).map((id) => add(one, id)));
        const work = (id: number) => one.manager.transaction(() => add(one, id).then(id % 2 ? null : fail));
        await Promise.allSettled([11, 12, 13].map(work));
      });
      expect(await committed()).to.eql([...ids(8), 11, 13]);
    });
  }

  it('follow the caller from one transaction to the next, and among concurrent ones', async () => {
    const { tm, runner } = await joined(server);
    const kept = runner();
    await add(kept, 1);
    await Promise.allSettled(
      [2, 3, 4, 5].map((id) => tm.run(() => add(kept, id).then(id % 2 ? null : fail))),
    );
    expect(kept.isTransactionActive).to.equal(false);
    expect(await tm.run(() => kept.manager.findOne(Wallet, FOR_UPDATE))).to.eql(wallet(1));
    expect(await committed()).to.eql([1, 3, 5]);
  });

  it('keep statements in order behind a start or a commit that nobody awaits', async () => {
    const one = (await joined(server)).runner();
    const insert = (id: number) => one.query(`insert into wallet values (${id}, 0)`);
    await Promise.all([one.startTransaction(), insert(1)]);
    await one.rollbackTransaction();
    await one.startTransaction();
    await insert(2);
    const [, rows] = await Promise.all([one.commitTransaction(), one.query('select id from wallet')]);
    expect(rows).to.eql([{ id: 2 }]);
  });

  it('keep another transaction out of their savepoint', async () => {
    const { tm, runner } = await joined(server);
    const shared = runner();
    const started = deferred();
    const refused = failure(started.promise.then(() => tm.run(() => add(shared, 2))));
    await tm.run(async () => {
      await shared.startTransaction();
      await add(shared, 1);
      started.resolve();
      expect(await refused).to.be.instanceOf(IllegalTransactionStateError);
      await shared.commitTransaction();
    });
    expect(await committed()).to.eql([1]);
  });

  it('fail the scope in which they leave a transaction open', async () => {
    const { tm, runner } = await joined(server);
    const one = runner();
    const error = await failure(tm.run(async () => (await one.startTransaction(), add(one, 1))));
    expect(error).to.be.instanceOf(IllegalTransactionStateError);
    await failure(add(one, 2));
    expect(await committed()).to.eql([]);
  });

  it('refuse statements after a timeout, until the rollback', async () => {
    const { tm, runner } = await joined(server, { defaults: { timeout: 300 } });
    const one = runner();
    await one.startTransaction();
    await add(one, 1);
    await tm.drain();
    await failure(add(one, 2));
    expect(await failure(one.commitTransaction())).to.be.instanceOf(TransactionTimeoutError);
    await one.rollbackTransaction();
    await one.query('insert into wallet values (3, 0)');
    expect(await committed()).to.eql([3]);
  });

  it('allow a rollback after a start that was refused', async () => {
    const { tm, runner } = await joined(server);
    await tm.run(async () => {
      const one = runner();
      expect(await failure(one.startTransaction('SERIALIZABLE'))).to.be.instanceOf(
        IllegalTransactionStateError,
      );
      await one.rollbackTransaction();
      await add(one, 1);
    });
    expect(await committed()).to.eql([1]);
  });

  it('fail a callback that ends its transaction by hand', async () => {
    const { source } = await joined(server);
    for (const end of ['commitTransaction', 'rollbackTransaction']) {
      const work = async ({ queryRunner }) => (
        await add(queryRunner, 1),
        queryRunner[end]().catch(() => 'done')
      );
      expect(await failure(source.transaction(work as never))).to.be.instanceOf(IllegalTransactionStateError);
    }
    expect(await committed()).to.eql([]);
  });

  it('keep their session state for their own transactions, and are refused in a scope', async () => {
    const { tm, runner } = await joined(server);
    const [set, read] =
      dialect === 'pg'
        ? ["set app.tenant = 'a'", "current_setting('app.tenant')"]
        : ["set @tenant = 'a'", '@tenant'];
    const one = runner();
    await one.query(set);
    await add(one, 1);
    await one.startTransaction();
    await add(one, 2);
    expect(await one.query(`select ${read} as tenant`)).to.eql([{ tenant: 'a' }]);
    await one.rollbackTransaction();
    for (const refused of [
      () => tm.run(() => add(one, 3)),
      () => one.manager.transaction((m) => m.query('select 1')),
    ])
      expect((await failure(refused())).driverError).to.be.instanceOf(IllegalTransactionStateError);
    expect(await committed()).to.eql([1]);
  });

  it('hold a session lock from one statement to the next, and across a transaction', async () => {
    const one = (await joined(server)).runner();
    await one.query(server.sql.lock);
    expect(await failure(one.manager.transaction(() => add(one, 1).then(fail)))).to.equal(boom);
    expect(Number((await look(server.sql.isLockFree))[0].free)).to.equal(0);
    expect(await committed()).to.eql([]);
  });

  if (dialect === 'pg') {
    it('report a commit that a failed statement has made impossible', async () => {
      const one = (await joined(server)).runner();
      await one.startTransaction();
      await add(one, 1);
      await failure(one.query('select 1 / 0'));
      expect(await failure(one.commitTransaction())).to.be.instanceOf(UnexpectedRollbackError);
      await one.rollbackTransaction();
      expect([one.isTransactionActive, await committed()]).to.eql([false, []]);
    });
  }
});
