import * as core from '@mikro-orm/core';
import { expect } from 'chai';
import { noop } from 'rxjs';
import { currentTransaction } from '../../../lib';
import { boom, failure } from '../../support/observe';
import { describeLibrary } from './library';
import { IS_VERSION_7 } from './subject';

const fail = () => Promise.reject(boom);

// eslint-disable-next-line @typescript-eslint/no-require-imports -- version 7 has them in a package of their own
const decorators = IS_VERSION_7 ? require('@mikro-orm/decorators/legacy') : core;

function listener(heard: string[]) {
  const events = ['Start', 'Commit', 'Rollback'].flatMap((step) => [`before${step}`, `after${step}`]);
  const nameOf = (event: string) => event.replace(/^(before|after)/, '$1Transaction');
  return Object.fromEntries(events.map((event) => [nameOf(event), () => void heard.push(event)]));
}

describeLibrary("MikroORM's own transactions", ({ balances, committed, look }, open) => {
  it('follow their propagation', async () => {
    const { tm, em, Wallet } = await open();
    const add = (id: number, propagation: string) =>
      em.transactional((inner) => void inner.create(Wallet, { id, balance: 0 }), { propagation });
    const work = async () => {
      for (const [index, propagation] of ['required', 'supports', 'mandatory', 'nested'].entries())
        await add(10 + index, propagation);
      await add(2, 'requires_new');
      await add(3, 'not_supported');
      await failure(add(20, 'never'));
      expect(await em.count(Wallet, { id: { $gte: 10 } })).to.equal(4);
      throw boom;
    };
    expect(await failure(tm.run(work))).to.equal(boom);
    await failure(add(21, 'mandatory'));
    await add(4, 'required');
    await add(5, 'never');
    expect(await committed()).to.eql([1, 2, 3, 4, 5]);
  });

  it('take flushMode, ignoreNestedTransactions and clear', async () => {
    const { tm, em, Wallet } = await open();
    const count = async (inner) => (inner.create(Wallet, { id: 2, balance: 0 }), inner.count(Wallet));
    expect(await em.transactional(count, { flushMode: 'commit' })).to.equal(1);
    const nest = (inner) => inner.transactional(() => currentTransaction()!.hasSavepoint);
    expect(await em.transactional(nest, { ignoreNestedTransactions: true })).to.equal(false);
    await tm.run(async () => {
      const wallet = await em.findOne(Wallet, 1);
      expect(await em.transactional((inner) => inner.findOne(Wallet, 1), { clear: true })).not.to.equal(
        wallet,
      );
    });
    expect(await committed()).to.eql([1, 2]);
  });

  it('are joined under its @Transactional and @CreateRequestContext', async () => {
    const { tm, orm, em, Wallet } = await open();
    const decorate = (decorator, value) => decorator()({}, 'work', { value }).value.bind({ orm });
    const deposit = async () => void ((await em.findOne(Wallet, 1)).balance += 1);
    const [own, inRequest] = [decorators.Transactional, decorators.CreateRequestContext].map((each) =>
      decorate(each, deposit),
    );
    await own();
    await tm.run(async () => (await own(), await inRequest(), own()));
    await failure(tm.run(() => own().then(inRequest).then(fail)));
    await decorate(decorators.CreateRequestContext, async () => tm.run(deposit))();
    expect(await balances()).to.eql([105]);
  });

  it('begin and end by hand, with repositories and query builders', async () => {
    const { tm, em, Wallet } = await open();
    const fork = em.fork();
    const work = async (id: number) => {
      await fork.begin();
      expect(fork.isInTransaction()).to.equal(true);
      (await fork.getRepository(Wallet).findOne(1, { lockMode: core.LockMode.PESSIMISTIC_WRITE })).balance +=
        1;
      await fork.createQueryBuilder(Wallet).insert({ id, balance: 0 }).execute();
      await failure(fork.transactional((inner) => inner.insert(Wallet, { id: 9, balance: 0 }).then(fail)));
    };
    await work(2).then(() => fork.rollback());
    await work(3);
    expect(await committed()).to.eql([1]);
    await fork.commit();
    expect(fork.isInTransaction()).to.equal(false);
    await tm.run(() => work(4).then(() => fork.commit()));
    await failure(tm.run(() => work(5).then(() => fork.commit().then(fail))));
    expect(await failure(tm.run(() => fork.commit()))).to.have.property('code', 'ILLEGAL_TRANSACTION_STATE');
    await fork.flush();
    expect(await committed()).to.eql([1, 3, 4]);
    expect(await balances()).to.eql([102, 0, 0]);
  });

  it('begin on the connection', async () => {
    const { em } = await open();
    const connection = em.getConnection();
    const add = (id: number, context) =>
      connection.execute(`insert into wallet values (${id}, 0)`, [], 'run', context);
    for (const [id, end] of [
      [2, 'commit'],
      [3, 'rollback'],
    ] as const) {
      const context = await connection.begin();
      await add(id, context);
      await connection[end](context);
    }
    await failure(connection.transactional((context) => add(4, context).then(fail)));
    expect(await committed()).to.eql([1, 2]);
  });

  it("can run in a flush's hook", async () => {
    const afterCreate = ({ em, entity }) =>
      entity.balance === undefined
        ? undefined
        : em.transactional((inner) => void inner.create(Tag, { name: 'audit' }));
    const { tm, em, Wallet, Tag } = await open({ subscribers: [{ afterCreate }] });
    await tm.run(() => void em.create(Wallet, { id: 2, balance: 0 }));
    const fork = em.fork();
    await fork.persist(fork.create(Wallet, { id: 3, balance: 0 })).flush();
    expect(await look("select id from tag where name = 'audit'")).to.have.length(2);
  });

  it('tell subscribers the real outcome, once', async () => {
    const heard: string[] = [];
    const { tm, em, Wallet } = await open({ subscribers: [listener(heard)] });
    const add = (manager, id: number) => manager.persist(manager.create(Wallet, { id, balance: 0 })).flush();
    const committing = ['beforeStart', 'afterStart', 'beforeCommit', 'afterCommit'];
    await tm.run(async () => (await add(em, 2), failure(em.transactional(fail))));
    expect(heard.splice(0)).to.eql(committing);
    await add(em.fork(), 3);
    expect(heard.splice(0)).to.eql(committing);
    await failure(tm.run(() => em.transactional((inner) => add(inner, 4)).then(fail)));
    expect(heard.splice(0)).to.eql(['beforeStart', 'afterStart', 'beforeRollback', 'afterRollback']);
    await tm.run(noop);
    expect(heard).to.eql([]);
  });

  it('tell a subscriber that is registered in one of that one alone', async () => {
    const heard: string[] = [];
    const { em } = await open();
    await em.transactional((inner) => inner.getEventManager().registerSubscriber(listener(heard)));
    await em.transactional(noop);
    expect(heard).to.eql(['beforeCommit', 'afterCommit']);
  });

  it("run a subscriber's statements first, and flush its last changes", async () => {
    const subscriber = {
      afterTransactionStart: ({ em }) => em.execute('update wallet set balance = 7'),
      beforeTransactionCommit: ({ em }) => void em.create(Wallet, { id: 2, balance: 2 }),
    };
    const { tm, em, Wallet } = await open({ subscribers: [subscriber] });
    expect(await tm.run(() => em.findOne(Wallet, 1))).to.have.property('balance', 7);
    expect(await balances()).to.eql([7, 2]);
  });
});
