import { AsyncLocalStorage } from 'node:async_hooks';
import { expect } from 'chai';
import { noop } from 'rxjs';
import {
  DatabaseError,
  Deferrable,
  DataTypes,
  Sequelize,
  Transaction,
  UniqueConstraintError,
} from 'sequelize';
import sinon from 'sinon';
import { currentTransaction, IllegalTransactionStateError, TransactionTimeoutError } from '../../../lib';
import { afterSpec } from '../../support/clean-up';
import { boom, deferred, failure } from '../../support/observe';
import { onEachServer } from '../orm/fixture';
import { dropLater, fail, open } from './fixture';
import { sequelizeFor } from './subject';

onEachServer("Sequelize's transactions", (server) => {
  const { committed, look } = server;

  it('gives hooks a transaction whose afterCommit tells the real outcome, once', async () => {
    const { tm, sequelize, wallet, add } = open(server);
    const heard: unknown[] = [];
    wallet.afterCreate((row, { transaction }) => {
      expect(transaction).to.be.instanceOf(Transaction);
      transaction.afterCommit(async () => void heard.push([row.get('id'), await committed()]));
    });
    await failure(tm.run(() => add(1).then(fail)));
    await failure(tm.run(() => sequelize.transaction(() => add(2)).then(fail)));
    await sequelize.transaction(async (transaction) => {
      await failure(sequelize.transaction(() => add(3, { transaction }).then(fail)));
      await sequelize.transaction({ transaction }, () => add(4));
      expect(heard).to.eql([]);
    });
    expect(heard).to.eql([[4, [4]]]);
  });

  it('gives the hooks of bulk calls one transaction, and none outside a scope', async () => {
    const { tm, wallet } = open(server);
    const seen = new Set();
    for (const hook of ['beforeBulkCreate', 'beforeBulkUpdate', 'beforeBulkDestroy', 'beforeFind'] as const)
      wallet.addHook(hook, (...args) => void seen.add(args.at(-1).transaction));
    const work = async () => {
      const [first] = await wallet.bulkCreate([{ id: 1 }, { id: 2 }]);
      await wallet.update({ balance: 5 }, { where: {} });
      await wallet.increment('balance', { where: { id: 1 } });
      expect((await first.reload()).get('balance')).to.equal(6);
      await wallet.destroy({ where: { id: 2 } });
    };
    await failure(tm.run(() => work().then(fail)));
    expect([...seen].map((transaction) => transaction instanceof Transaction)).to.eql([true]);
    expect(await committed()).to.eql([]);
    seen.clear();
    await work();
    expect([...seen]).to.eql([undefined]);
  });

  it('joins with associations, and with models that are defined later', async () => {
    const { tm, sequelize, wallet } = open(server, { max: 1 });
    dropLater(server, 'drop table if exists cards');
    const card = sequelize.define('card', { name: DataTypes.STRING });
    wallet.hasMany(card, { constraints: false });
    await card.sync();
    const work = async () => {
      const row = await wallet.create({ id: 1, cards: [{ name: 'a' }] }, { include: card });
      await row.createCard({ name: 'b' });
      await card.findOrCreate({ where: { name: 'c', walletId: 1 } });
      expect(await row.getCards({ lock: Transaction.LOCK.UPDATE })).to.have.length(3);
      return fail();
    };
    expect(await failure(tm.run(work))).to.equal(boom);
    expect(await look('select id from cards')).to.eql([]);
  });

  it('leaves the transaction for transaction: null', async () => {
    const { tm, sequelize, wallet, add } = open(server);
    const work = async () => {
      await add(1);
      await add(2, { transaction: null });
      await sequelize.transaction({ transaction: null }, () => add(3));
      await wallet.findOrCreate({ where: { id: 4 }, transaction: null });
      return fail();
    };
    expect(await failure(tm.run(work))).to.equal(boom);
    expect(await committed()).to.eql([2, 3, 4]);
  });

  it('commits and rolls back an unmanaged transaction, once', async () => {
    const { sequelize, add } = open(server);
    const heard = sinon.spy();
    const [kept, undone] = [await sequelize.transaction(), await sequelize.transaction()];
    for (const [id, transaction] of [kept, undone].entries()) {
      transaction.afterCommit(heard);
      await add(id, { transaction });
    }
    await add(2);
    expect(await committed()).to.eql([2]);
    await kept.commit();
    await undone.rollback();
    expect(await committed()).to.eql([0, 2]);
    expect(heard.args).to.eql([[kept]]);
    for (const late of [kept.rollback(), undone.commit(), add(3, { transaction: kept })].map(failure))
      expect((await late).message).to.match(/finished|no longer/);
  });

  it('makes an unmanaged transaction a savepoint of a scope, or of its parent', async () => {
    const { tm, sequelize, add } = open(server, { max: 1 });
    const work = async () => {
      const outer = await sequelize.transaction();
      const undone = await sequelize.transaction({ transaction: outer });
      await add(1, { transaction: undone });
      await undone.rollback();
      await add(2, { transaction: await sequelize.transaction({ transaction: outer }) });
      await outer.commit();
    };
    await failure(tm.run(() => work().then(fail)));
    expect(await committed()).to.eql([]);
    await tm.run(work);
    expect(await committed()).to.eql([2]);
  });

  it('fails, and writes nothing, if a transaction with a callback or a scope is ended by hand', async () => {
    const { tm, sequelize, wallet, add } = open(server);
    for (const end of ['commit', 'rollback']) {
      const managed = sequelize.transaction(async (transaction) => (await add(1), transaction[end]()));
      expect(await failure(managed)).to.be.instanceOf(IllegalTransactionStateError);
      wallet.afterCreate(end, (_row, { transaction }) => transaction[end]());
      expect(await failure(tm.run(() => add(2)))).to.be.instanceOf(IllegalTransactionStateError);
      wallet.removeHook('afterCreate', end);
    }
    expect(await committed()).to.eql([]);
  });

  it('takes statements from a beforeCommit hook of its own transaction', async () => {
    const { sequelize, add } = open(server);
    await sequelize.transaction(async () => currentTransaction()!.beforeCommit(() => add(1)));
    expect(await committed()).to.eql([1]);
  });

  it("has Sequelize's default level, unless it is given another", async () => {
    const { sequelize } = open(server, { options: { isolationLevel: 'SERIALIZABLE' } });
    const level = async () => currentTransaction()!.isolation;
    expect(await sequelize.transaction(level)).to.equal('SERIALIZABLE');
    const isolationLevel = Transaction.ISOLATION_LEVELS.READ_COMMITTED;
    const nested = (transaction) => sequelize.transaction({ transaction }, level);
    expect(await sequelize.transaction({ isolationLevel }, nested)).to.equal('READ_COMMITTED');
  });

  it('retries a statement by itself only outside a transaction', async () => {
    const { tm, sequelize, add } = open(server, {
      options: { retry: { max: 3, match: [], backoffBase: 0 } },
    });
    await add(1);
    const sent = sinon.spy();
    sequelize.addHook('beforeQuery', sent);
    expect(await failure(tm.run(() => add(1, { retry: { max: 4 } })))).to.be.instanceOf(
      UniqueConstraintError,
    );
    expect(sent.callCount).to.equal(1);
    await failure(add(1));
    expect(sent.callCount).to.equal(4);
  });

  it("fails the loser of a deadlock with Sequelize's error, and keeps the winner", async () => {
    const { sequelize, wallet, add } = open(server);
    await look('insert into wallet values (1, 0), (2, 0)');
    const locked = [deferred(), deferred()];
    const cross = (index: number) =>
      sequelize.transaction(async () => {
        if (server.dialect === 'pg') await sequelize.query("set local deadlock_timeout = '20ms'");
        await add(10 + index);
        await wallet.findByPk(1 + index, { lock: true });
        locked[index].resolve();
        await locked[1 - index].promise;
        await wallet.findByPk(2 - index, { lock: true });
      });
    const results = await Promise.allSettled([cross(0), cross(1)]);
    const winner = results.findIndex(({ status }) => status === 'fulfilled');
    expect(results[1 - winner])
      .to.have.property('reason')
      .that.is.instanceOf(DatabaseError);
    expect(await committed()).to.eql([1, 2, 10 + winner]);
  });

  it("passes the library's errors on as they are, with no statement written on them", async () => {
    const { tm, sequelize } = open(server);
    let stopped;
    const error = await failure(tm.run(() => (stopped = sequelize.query(server.sleep)), { timeout: 200 }));
    expect(error).to.be.instanceOf(TransactionTimeoutError).and.not.have.property('sql');
    expect(await failure(stopped)).to.equal(error);
    expect(await failure(sequelize.query('BEGIN'))).to.be.instanceOf(IllegalTransactionStateError);
  });

  it('keeps the namespace of useCLS() current, and follows the scopes', async () => {
    const storage = new AsyncLocalStorage<Map<string, unknown>>();
    const namespace = {
      bind: noop,
      run: (action) => storage.run(new Map(storage.getStore()), action),
      get: (key) => storage.getStore()?.get(key),
      set: (key, value) => storage.getStore()!.set(key, value),
    };
    Sequelize.useCLS(namespace);
    afterSpec('managers', () => Reflect.deleteProperty(Sequelize, '_cls'));
    const { tm, sequelize, add } = open(server);
    const work = async (transaction) => {
      expect(namespace.get('transaction')).to.equal(transaction);
      await add(1);
      await tm.run(() => add(2), { propagation: 'REQUIRES_NEW' });
      await tm.run(() => add(3), { propagation: 'NOT_SUPPORTED' });
      return fail();
    };
    expect(await failure(sequelize.transaction(work))).to.equal(boom);
    const byHand = await sequelize.transaction();
    await namespace.run(() => (namespace.set('transaction', byHand), add(4)));
    await byHand.rollback();
    expect(await committed()).to.eql([2, 3]);
  });

  it('takes a rollback after a commit that failed, so that its error is not hidden', async () => {
    const { tm, sequelize, add } = open(server);
    const transaction = await sequelize.transaction();
    await add(1, { transaction });
    const { id } = await sequelize.query(server.sql.id, { plain: true, transaction });
    await look(server.sql.kill(id as number));
    await tm.drain();
    await failure(transaction.commit());
    await transaction.rollback();
    expect(await committed()).to.eql([]);
  });

  it('leaves another Sequelize alone', async () => {
    const { tm } = open(server);
    await failure(tm.run(() => sequelizeFor(server.site()).models.wallet.create({ id: 1 }).then(fail)));
    expect(await committed()).to.eql([1]);
  });

  if (server.dialect !== 'pg') return;
  it("defers constraints, and reports a refused commit with Sequelize's class", async () => {
    const { sequelize } = open(server);
    dropLater(server, 'drop table if exists seats');
    await look('create table seats (id int unique deferrable)');
    const deferrable = Deferrable.SET_DEFERRED;
    const insertTwice = (transaction) =>
      sequelize.query('insert into seats values (1), (1)', { transaction });
    const inserted = sinon.spy();
    const managed = sequelize.transaction({ deferrable }, (transaction) =>
      insertTwice(transaction).then(inserted),
    );
    expect(await failure(managed)).to.be.instanceOf(UniqueConstraintError);
    expect(inserted.callCount).to.equal(1);

    const unmanaged = await sequelize.transaction({ deferrable });
    unmanaged.afterCommit(inserted);
    await insertTwice(unmanaged);
    expect(await failure(unmanaged.commit())).to.be.instanceOf(UniqueConstraintError);
    expect(inserted.callCount).to.equal(1);
  });
});
