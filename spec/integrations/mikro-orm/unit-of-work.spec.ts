import { LockMode, RequestContext } from '@mikro-orm/core';
import { expect } from 'chai';
import { noop } from 'rxjs';
import { UnexpectedRollbackError } from '../../../lib';
import { boom, deferred, failure, ids, value } from '../../support/observe';
import { describeLibrary } from './library';

const fail = () => Promise.reject(boom);
const RETRY = { retry: { count: 1, delay: 0, when: () => true } };
const ILLEGAL = ['code', 'ILLEGAL_TRANSACTION_STATE'] as const;

/** Runs `work` twice, since the first attempt fails after it. */
const retried = (tm, work) => tm.run(async ({ attempt }) => (await work(), attempt === 1 && fail()), RETRY);

describeLibrary("MikroORM's unit of work", ({ balances, committed, look }, open) => {
  it('is shared by orm.em, repositories, older forks and joined scopes, and flushed at the commit', async () => {
    const { tm, em, Wallet } = await open();
    const [repository, fork] = [em.getRepository(Wallet), em.fork()];
    await tm.run(async () => {
      const wallet = await em.findOne(Wallet, 1);
      expect(await tm.run(() => repository.findOne(1))).to.equal(wallet);
      expect(await fork.findOne(Wallet, 1)).to.equal(wallet);
      expect(await RequestContext.create(em, () => em.findOne(Wallet, 1))).to.equal(wallet);
      expect(await tm.run(() => em.findOne(Wallet, 1), { propagation: 'REQUIRES_NEW' })).not.to.equal(wallet);
      wallet.balance += 10;
      fork.create(Wallet, { id: 2, balance: 2 });
    });
    expect(await balances()).to.eql([110, 2]);
  });

  it('is flushed by tx.flush(), and after every hook that comes before the commit', async () => {
    const { db, tm, em, Wallet } = await open();
    await tm.run(async (tx) => {
      const wallet = await em.findOne(Wallet, 1);
      wallet.balance = 1;
      await value(tx.flush());
      expect(await em.execute('select balance from wallet')).to.eql([{ balance: 1 }]);
      await value(db.query('select 1'));
      tx.beforeCommit(() => tx.beforeCommit(() => void (wallet.balance += 10)));
      tx.beforeCompletion(() => void em.create(Wallet, { id: 2, balance: 2 }));
    });
    expect(await balances()).to.eql([11, 2]);
  });

  it('fails a read-only scope that changes an entity, and any scope that survives a failed flush', async () => {
    const { tm, em, Wallet, Author } = await open();
    await tm.run(() => em.findOne(Wallet, 1), { readOnly: true });
    await failure(tm.run(async () => (await em.findOne(Wallet, 1)).balance++, { readOnly: true }));
    const surviving = async () => {
      const ann = await em.findOne(Author, 1);
      await em.execute('update author set version = 5');
      em.create(Wallet, { id: 2, balance: 0 });
      ann.name = 'Anna';
      await em.flush().catch(noop);
    };
    expect(await failure(tm.run(surviving))).to.be.instanceOf(UnexpectedRollbackError);
    expect(await balances()).to.eql([100]);
  });

  it('flushes atomically outside a scope', async () => {
    const { em, Wallet, Tag } = await open();
    const fork = em.fork();
    fork.create(Wallet, { id: 2, balance: 0 });
    fork.create(Tag, { id: 1 });
    await failure(fork.flush());
    expect(await committed()).to.eql([1]);
  });

  it('applies a change once, and inserts a new entity, with a manager that outlives a retried attempt', async () => {
    const { tm, em, Wallet, Tag } = await open();
    const fork = em.fork();
    const tag = fork.create(Tag, { name: 'once' }, { persist: false });
    await retried(tm, async () => {
      (await fork.findOne(Wallet, 1)).balance += 10;
      await fork.persist(tag).flush();
    });
    await fork.flush();
    expect(await balances()).to.eql([110]);
    expect(await look("select id from tag where name = 'once'")).to.eql([{ id: tag.id }]);
  });

  it('gives a fork that is made inside its own identity map, and flushes that too', async () => {
    const { tm, em, Wallet } = await open();
    await tm.run(async () => {
      const fork = em.fork();
      const wallet = await fork.findOne(Wallet, 1);
      expect(await em.findOne(Wallet, 1)).not.to.equal(wallet);
      wallet.balance += 10;
      em.create(Wallet, { id: 2, balance: 2 });
      em.fork().clear();
    });
    expect(await balances()).to.eql([110, 2]);
  });

  it("keeps each manager's filters to itself", async () => {
    const { tm, em, Author } = await open({
      filters: { named: { cond: ({ name }) => ({ name }), entity: ['Author'], default: true } },
    });
    const [one, two, three] = ids(3).map(() => em.fork());
    const names = async (manager) => (await manager.find(Author, {})).map(({ name }) => name);
    one.setFilterParams('named', { name: 'Ann' });
    await tm.run(async () => {
      two.setFilterParams('named', { name: 'Bob' });
      three.setFilterParams('named', { name: 'Cat' });
      expect([await names(one), await names(two), await names(three)]).to.eql([['Ann'], ['Bob'], []]);
      await failure(names(em));
    });
    expect(await names(two)).to.eql(['Bob']);
  });

  it('leaves the changes of a suspended transaction to it', async () => {
    const { tm, em, Author, Book } = await open();
    const work = async () => {
      const ann = await em.findOne(Author, 1);
      ann.name = 'Anna';
      await tm.run(() => void em.create(Book, { title: 'C', author: ann }), { propagation: 'REQUIRES_NEW' });
      throw boom;
    };
    expect(await failure(tm.run(work))).to.equal(boom);
    expect(await look('select name from author where id = 1')).to.eql([{ name: 'Ann' }]);
    expect(await look('select id from book where author_id = 1')).to.have.length(2);
  });

  describe('with an entity from outside the scope', () => {
    it("writes a change to the request's entity once, and not after a rollback", async () => {
      const { tm, em, Wallet } = await open();
      await RequestContext.create(em, async () => {
        const wallet = await em.findOne(Wallet, 1);
        await retried(tm, () => (wallet.balance += 10));
        expect(await balances()).to.eql([110]);
        await failure(tm.run(() => ((wallet.balance += 5), em.remove(wallet), fail())));
        await failure(tm.run(() => ((wallet.balance += 5), em.flush().then(fail))));
        await em.flush();
        expect([wallet.balance, ...(await balances())]).to.eql([110, 110]);
        await tm.run(() => void em.remove(wallet));
        await em.flush();
      });
      expect(await balances()).to.eql([]);
    });

    it("writes a change to a fork's entity once, and refuses a retry that would lose it", async () => {
      const { tm, em, Wallet } = await open();
      const fork = em.fork();
      const wallet = await fork.findOne(Wallet, 1);
      await retried(tm, () => ((wallet.balance += 10), fork.flush()));
      wallet.balance += 1;
      expect(await failure(retried(tm, () => fork.flush()))).to.have.property(...ILLEGAL);
      await fork.flush();
      expect(await balances()).to.eql([110]);
    });

    it("refuses a retry that may have changed a fork's entity twice, but not one that it has loaded itself", async () => {
      const { tm, em, Wallet } = await open();
      const fork = em.fork();
      for (const save of [() => fork.flush(), (wallet) => em.persist(wallet).flush()]) {
        const wallet = await fork.findOne(Wallet, 1, { refresh: true });
        const work = ({ attempt }) => ((wallet.balance += 10), attempt === 1 ? fail() : save(wallet));
        expect(await failure(tm.run(work, RETRY))).to.have.property(...ILLEGAL);
        expect(wallet.balance).to.equal(100);
      }
      await retried(tm, async () => {
        const wallet = await tm.run(() => em.findOne(Wallet, 1), { propagation: 'REQUIRES_NEW' });
        wallet.balance += 10;
        em.persist(wallet);
      });
      expect(await balances()).to.eql([110]);
    });

    it("leaves the request's pending changes to it, until a flush in the scope asks for them", async () => {
      const { tm, em, Wallet } = await open();
      await RequestContext.create(em, async () => {
        (await em.findOne(Wallet, 1)).balance = 1;
        em.create(Wallet, { id: 2, balance: 2 });
        await tm.run(() => void em.create(Wallet, { id: 3, balance: 3 }));
        expect(await balances()).to.eql([100, 3]);
        await retried(tm, () => em.flush());
        expect(await balances()).to.eql([1, 2, 3]);
        await em.flush();
      });
    });

    it('reads the row afresh, and brings the outer manager up to date at the commit', async () => {
      const { tm, em, Author } = await open();
      const fork = em.fork();
      const outer = await fork.findOne(Author, 1);
      await look("update author set home_city = 'Rome'");
      const inner = await tm.run(async () => Object.assign(await fork.findOne(Author, 1), { name: 'Anna' }));
      expect([inner.home.city, outer.home.city, outer.name, outer.version]).to.eql([
        'Rome',
        'Rome',
        'Anna',
        2,
      ]);
      inner.name = 'Annie';
      await fork.flush();
      expect(await look('select name, version from author where id = 1')).to.eql([
        { name: 'Annie', version: 3 },
      ]);
    });

    it("refuses a change that would overwrite the transaction's own, or that two transactions could have made", async () => {
      const { tm, em, Wallet } = await open();
      await RequestContext.create(em, async () => {
        const wallet = await em.findOne(Wallet, 1);
        const twice = async () => (((await em.findOne(Wallet, 1)).balance += 1), (wallet.balance += 2));
        expect(await failure(tm.run(twice))).to.have.property(...ILLEGAL);
        const ended = deferred();
        const beside = failure(tm.run(() => ended.promise));
        const changing = tm.run(() => (wallet.balance += 1)).finally(ended.resolve);
        expect(await failure(changing)).to.have.property(...ILLEGAL);
        expect(await beside).to.be.instanceOf(UnexpectedRollbackError);
        await em.flush();
      });
      expect(await balances()).to.eql([100]);
    });

    it('locks it', async () => {
      const { tm, em, Wallet } = await open();
      const wallet = await em.fork().findOne(Wallet, 1);
      await tm.run(async () => {
        await em.lock(wallet, LockMode.PESSIMISTIC_WRITE);
        expect(await look('select id from wallet for update skip locked')).to.eql([]);
      });
    });
  });

  for (const dataloader of [false, true]) {
    it(`loads relations in the caller's transaction and after the commit, with dataloader ${dataloader}`, async () => {
      const { tm, em, Book } = await open({ dataloader });
      const [a, b] = await tm.run(() => em.find(Book, {}, { orderBy: { id: 1 } }));
      const written = deferred();
      const read = deferred();
      const inside = tm.run(async () => {
        await em.execute("update author set name = 'uncommitted'");
        written.resolve();
        await written.promise;
        const { name } = await a.author.load();
        await read.promise;
        return name;
      });
      await written.promise;
      const bob = await b.author.load().finally(read.resolve);
      expect([await inside, bob.name]).to.eql(['uncommitted', 'Bob']);
      expect(await a.tags.loadItems()).to.have.length(1);
      expect(await tm.run(() => bob.books.loadItems())).to.have.length(1);
    });
  }

  it('neither reads nor fills the result cache in a transaction', async () => {
    const { tm, em, Wallet } = await open();
    const count = (manager) => manager.count(Wallet, {}, { cache: 60_000 });
    const work = async () => (
      await em.insert(Wallet, { id: 2, balance: 0 }),
      expect(await count(em)).to.equal(2),
      fail()
    );
    expect(await failure(tm.run(work))).to.equal(boom);
    expect(await count(em.fork())).to.equal(1);
    expect(await failure(tm.run(work))).to.equal(boom);
    await look('delete from wallet');
    expect(await count(em.fork())).to.equal(1);
  });
});
