import { expect } from 'chai';
import { concatMap, defer, lastValueFrom, noop } from 'rxjs';
import { Transactional, transactional, UnexpectedRollbackError } from '../../../lib';
import { databaseOfAdapter } from '../../../lib/integrations/orm/find-database';
import { boom, deferred, failure, ids, value } from '../../support/observe';
import { describeLibrary, libraryRows } from './library';

const NESTED = { propagation: 'NESTED' } as const;
const fail = () => Promise.reject(boom);

/** Each way to run `work` in a savepoint that then rolls back. */
const UNDONE = {
  'tm.run()': ({ tm }, work) => failure(tm.run(() => work().then(fail), NESTED)),
  'transactional()': ({ tm }, work) =>
    failure(value(defer(() => work().then(fail)).pipe(transactional(tm, NESTED)))),
  'getTransaction()': ({ tm }, work) =>
    lastValueFrom(
      tm.getTransaction(NESTED).pipe(
        concatMap((tx) => work().then(() => tx)),
        concatMap((tx) => tm.rollback(tx)),
      ),
    ),
  'em.transactional()': ({ em }, work) => failure(em.transactional(() => work().then(fail))),
  'em.begin()': async ({ em }, work) => (await em.begin(), await work(), em.rollback()),
  "another ORM's transaction": async ({ db, tm }, work) => {
    const transaction = await databaseOfAdapter(db, tm, 'spec').begin({});
    await transaction.run(work);
    await transaction.rollback();
  },
};

describeLibrary('MikroORM with savepoints', (server, open) => {
  const { balances, committed, look } = server;

  it('keeps what was changed before and after a savepoint, and nothing from it, however it was opened', async () => {
    const joined = await open();
    const { tm, em, Wallet } = joined;
    for (const [way, undone] of Object.entries(UNDONE)) {
      for (const flushes of [false, true]) {
        await look('update wallet set balance = 100');
        await tm.run(async () => {
          const wallet = await em.findOne(Wallet, 1);
          wallet.balance += 1;
          await undone(joined, async () => {
            wallet.balance += 10;
            em.create(Wallet, { id: 2, balance: 0 });
            if (flushes) await em.flush();
          });
          expect(await em.findOne(Wallet, 1)).to.equal(wallet);
          // The same value as in the savepoint, which MikroORM must not take for written.
          wallet.balance += 10;
        });
        expect(await balances(), way).to.eql([111]);
      }
    }
  });

  for (const flushes of [false, true]) {
    for (const isLoadedBefore of [true, false]) {
      const title = `${flushes ? 'flushed' : 'unflushed'} changes of every kind, to entities loaded ${isLoadedBefore ? 'before' : 'in'} it`;
      it(`undoes ${title}, and writes later ones`, async () => {
        const { tm, em, Author, Book, Tag } = await open();
        const expected = await libraryRows(server);
        await tm.run(async () => {
          let ann, bob;
          const load = async () =>
            ([ann, bob] = await em.find(Author, {}, { populate: ['books.tags'], orderBy: { id: 1 } }));
          if (isLoadedBefore) await load();
          const work = async () => {
            if (!isLoadedBefore) await load();
            ann.name = 'Anna';
            ann.notes.list.push(2);
            ann.home.city = 'Rome';
            ann.books[0].tags.set([em.getReference(Tag, 2)]);
            ann.books.add(em.create(Book, { title: 'C' }));
            bob.books.removeAll();
            em.remove(bob);
            if (flushes) await em.flush();
            throw boom;
          };
          expect(await failure(tm.run(work, NESTED))).to.equal(boom);
          expect([ann.name, ann.version, ann.notes, { ...ann.home }]).to.eql([
            'Ann',
            1,
            { list: [1] },
            { city: 'Oslo', street: 'Main' },
          ]);
          expect([ann, bob].map(({ books }) => books.map(({ title }) => title))).to.eql([['A'], ['B']]);
          bob.name = 'Rob';
          ann.books[0].tags.add(em.getReference(Tag, 2));
        });
        Object.assign(expected.author[1], { name: 'Rob', version: 2 });
        expected.book_tags.push({ book_id: 1, tag_id: 2 });
        expect(await libraryRows(server)).to.eql(expected);
      });
    }
  }

  it('reads again what it loaded in a savepoint that rolled back', async () => {
    const joined = await open();
    const { tm, em, Wallet, Author } = joined;
    await tm.run(async () => {
      const ann = await em.findOne(Author, 1);
      await UNDONE['tm.run()'](joined, async () => {
        await em.nativeUpdate(Wallet, 1, { balance: 5 });
        await em.execute("insert into book values (3, 'C', 1)");
        expect((await em.findOne(Wallet, 1)).balance).to.equal(5);
        expect(await ann.books.loadItems()).to.have.length(2);
      });
      expect(await ann.books.loadItems()).to.have.length(1);
      (await em.findOne(Wallet, 1)).balance += 1;
    });
    expect(await balances()).to.eql([101]);
  });

  it('undoes a released savepoint with the one around it, and can insert its entity afterwards', async () => {
    const joined = await open();
    const { tm, em, Tag } = joined;
    await tm.run(async () => {
      const tag = em.create(Tag, { name: 'again' }, { persist: false });
      await UNDONE['tm.run()'](joined, () => tm.run(() => void em.persist(tag), NESTED));
      expect(tag.id).to.equal(undefined);
      em.persist(tag);
    });
    expect(await look("select name from tag where name = 'again'")).to.have.length(1);
  });

  it('fails a savepoint alone for its own changes, and the transaction for those before it', async () => {
    const { tm, em, Wallet } = await open();
    const duplicate = () => void em.create(Wallet, { id: 1, balance: 0 });
    await tm.run(async () => {
      em.create(Wallet, { id: 2, balance: 0 });
      expect(await failure(tm.run(duplicate, NESTED))).to.have.property(
        'name',
        'UniqueConstraintViolationException',
      );
    });
    const swallowing = tm.run(async () => (duplicate(), tm.run(noop, NESTED).catch(noop)));
    expect(await failure(swallowing)).to.be.instanceOf(UnexpectedRollbackError);
    expect(await balances()).to.eql([100, 0]);
  });

  it('keeps apart savepoints that start together, and the work beside them', async () => {
    const { tm, em, Wallet } = await open();
    await tm.run(async () => {
      const wallet = await em.findOne(Wallet, 1);
      const entered = deferred();
      const created = deferred();
      const work = (amount: number) => async () => {
        wallet.balance += amount;
        entered.resolve();
        await created.promise;
        await em.flush();
        if (amount % 2 === 1) throw boom;
      };
      const beside = async () => {
        await entered.promise;
        em.create(Wallet, { id: 2, balance: 0 });
        created.resolve();
        (await em.findOne(Wallet, 1)).balance += 1000;
      };
      em.create(Wallet, { id: 3, balance: 0 });
      await Promise.allSettled([
        em.flush(),
        ...ids(4).map((amount) => tm.run(work(amount), NESTED)),
        beside(),
      ]);
    });
    expect(await committed()).to.eql([1, 2, 3]);
    expect((await balances())[0]).to.equal(1106);
  });

  it('undoes the changes of a decorated method that is not async, or refuses them', async () => {
    const { tm, em, Wallet } = await open();
    const decorate = (method) => Transactional(tm, NESTED)({}, 'work', { value: method })!.value;
    await tm.run(async () => {
      const wallet = await em.findOne(Wallet, 1);
      wallet.balance += 1;
      const early = decorate(() => ((wallet.balance += 10), Promise.resolve()));
      expect(await failure(defer(early))).to.have.property('code', 'ILLEGAL_TRANSACTION_STATE');
      const creating = decorate(() => (em.create(Wallet, { id: 2, balance: 0 }), em.flush().then(fail)));
      expect(await failure(creating())).to.equal(boom);
      await decorate(() => em.persist(em.create(Wallet, { id: 3, balance: 3 })).flush())();
    });
    expect(await balances()).to.eql([101, 3]);
  });

  it("rolls the caller back if such a method's microtasks change an entity before its savepoint", async () => {
    const { tm, em, Wallet } = await open();
    const value = (wallet) => Promise.resolve().then(() => ((wallet.balance += 10), fail()));
    const early = Transactional(tm, NESTED)({}, 'work', { value })!.value!;
    const error = await failure(tm.run(async () => failure(early(await em.findOne(Wallet, 1)))));
    expect(error).to.have.nested.property('cause.code', 'ILLEGAL_TRANSACTION_STATE');
    expect(await balances()).to.eql([100]);
  });
});
