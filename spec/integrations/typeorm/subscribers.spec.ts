import { expect } from 'chai';
import { currentTransaction } from '../../../lib';
import { boom, failure, ids, value } from '../../support/observe';
import { onEachServer } from '../orm/fixture';
import { fail, joined, wallet } from './set-up';
import { Wallet } from './subject';

const START = ['beforeTransactionStart', 'afterTransactionStart'];
const COMMIT = ['beforeTransactionCommit', 'afterTransactionCommit'];
const ROLLBACK = ['beforeTransactionRollback', 'afterTransactionRollback'];

onEachServer("TypeORM's subscribers", (server) => {
  const { committed, dialect } = server;

  /** Adds the subscriber after the join, as a NestJS provider does. */
  async function listening(subscriber = {}, options = {}) {
    const made = await joined(server, options);
    const heard: string[] = [];
    const runners = new Set();
    const note = (name: string) => (event) => void (heard.push(name), runners.add(event.queryRunner));
    const names = [...START, ...COMMIT, ...ROLLBACK, 'beforeInsert'];
    made.source.subscribers.push(Object.fromEntries(names.map((name) => [name, note(name)])), subscriber);
    return { ...made, heard, runners };
  }

  const WAYS = {
    'a scope': ({ tm, source }, work) => tm.run(() => work(source.manager)),
    'a callback': ({ source }, work) => source.transaction(work),
    'a callback in a scope': ({ tm, source }, work) => tm.run(() => source.transaction(work)),
    async 'a transaction by hand'({ runner }, work) {
      const one = runner();
      await one.startTransaction();
      await work(one.manager).catch(
        async (error) => (await one.rollbackTransaction(), Promise.reject(error)),
      );
      await one.commitTransaction();
    },
  };

  for (const [way, run] of Object.entries(WAYS)) {
    it(`hear the outcome of ${way} once, from one query runner`, async () => {
      const made = await listening({}, { max: 1 });
      const { heard, runners } = made;
      const work = (manager) => Promise.all(ids(2).map((id) => manager.insert(Wallet, wallet(id))));
      await failure(run(made, (manager) => work(manager).then(fail)));
      expect(heard.splice(0)).to.eql([...START, 'beforeInsert', 'beforeInsert', ...ROLLBACK]);
      await run(made, work);
      expect(heard).to.eql([...START, 'beforeInsert', 'beforeInsert', ...COMMIT]);
      expect(runners.size).to.equal(2);
    });

    it(`keep data for the length of ${way}, and can use the event's manager`, async () => {
      const published: number[][] = [];
      const made = await listening(
        {
          afterTransactionStart: ({ queryRunner }) => void (queryRunner.data.added = []),
          afterInsert: ({ queryRunner, entity }) => void queryRunner.data.added.push(entity.id),
          beforeTransactionCommit: ({ manager }) => manager.save(Wallet, wallet(3)),
          async afterTransactionCommit({ queryRunner, manager }) {
            published.push(queryRunner.data.added, await committed());
            expect(queryRunner.isTransactionActive).to.equal(false);
            await manager.query('insert into wallet values (4, 0)');
          },
        },
        { max: 1 },
      );
      await run(
        made,
        async (manager) => (await manager.save(Wallet, wallet(1)), manager.save(Wallet, wallet(2))),
      );
      expect(published).to.eql([ids(3), ids(3)]);
      expect(await committed()).to.eql(ids(4));
    });

    it(`roll ${way} back by throwing before its commit`, async () => {
      const made = await listening({ beforeTransactionCommit: fail });
      expect(await failure(run(made, (manager) => manager.insert(Wallet, wallet(1))))).to.equal(boom);
      expect(made.heard).to.eql([...START, 'beforeInsert', 'beforeTransactionCommit', ...ROLLBACK]);
      expect(await committed()).to.eql([]);
    });

    it(`stop ${way} by throwing at its start`, async () => {
      const made = await listening({ afterTransactionStart: fail });
      expect(await failure(run(made, (manager) => manager.insert(Wallet, wallet(1))))).to.equal(boom);
      expect(made.heard).to.eql([...START, ...ROLLBACK]);
      expect(await committed()).to.eql([]);
    });
  }

  it('hear the transaction of a save() in no scope, and none for a statement that autocommits', async () => {
    const { wallets, heard } = await listening();
    await wallets.insert(wallet(1));
    await wallets.save(wallet(2));
    expect(heard).to.eql(['beforeInsert', ...START, 'beforeInsert', ...COMMIT]);
  });

  it('hear nothing of savepoints, of flush(), or of a transaction without TypeORM', async () => {
    const { tm, db, source, heard } = await listening();
    await tm.run(() => value(db.query('select 1')));
    const work = async (tx) => {
      await source.transaction((manager) => manager.query('select 1'));
      await failure(source.transaction(fail));
      await value(tx.flush());
      return fail();
    };
    await failure(tm.run(work));
    expect(heard).to.eql([...START, ...ROLLBACK]);
  });

  it("see each save()'s data beside the transaction's", async () => {
    let seen;
    const { tm, wallets } = await listening({
      async afterInsert({ queryRunner, manager, entity }) {
        if (entity.id === 1) await manager.save(Wallet, wallet(4));
        (queryRunner.data.users ??= {})[entity.id] = queryRunner.data.user;
      },
      afterTransactionCommit: ({ queryRunner }) => void (seen = queryRunner.data),
    });
    await tm.run(async () => {
      await Promise.all(['ann', 'bob'].map((user, at) => wallets.save(wallet(at + 1), { data: { user } })));
      await wallets.save(wallet(3));
    });
    expect(seen).to.eql({ users: { 1: 'ann', 2: 'bob', 3: undefined, 4: 'ann' } });
  });

  it('see the data of a query runner whose transaction is a savepoint', async () => {
    let seen;
    const made = await listening({
      afterTransactionCommit: ({ queryRunner }) => void (seen = queryRunner.data),
    });
    await made.tm.run(async () => {
      const one = made.runner();
      one.data.user = 'ann';
      await one.startTransaction();
      one.data.mail = 'welcome';
      await one.commitTransaction();
      await made.source.transaction(async ({ queryRunner }) => (queryRunner.data.job = 'index'));
    });
    expect(seen).to.eql({ user: 'ann', mail: 'welcome', job: 'index' });
  });

  it('may call plain repositories and add hooks, in a scope and in the transaction of a save()', async () => {
    const announced: number[] = [];
    const made = await listening(
      {
        async afterInsert({ entity: { id, balance } }) {
          if (id > 10) return;
          await made.wallets.save(wallet(id + 10));
          currentTransaction().afterCommit(() => announced.push(id));
          if (balance < 0) throw boom;
        },
      },
      { max: 1 },
    );
    const { tm, source, wallets } = made;
    await wallets.save(wallet(1));
    await failure(wallets.save(wallet(2, -1)));
    await tm.run(async () => {
      await wallets.save(wallet(3));
      await failure(source.transaction(() => wallets.save(wallet(4)).then(fail)));
    });
    expect(await committed()).to.eql([1, 3, 11, 13]);
    expect(announced).to.eql([1, 3]);
  });

  it('can still read before the rollback of a callback, and write after it', async () => {
    let count;
    const { source } = await listening({
      beforeTransactionRollback: async ({ manager }) => (count = await manager.count(Wallet)),
      afterTransactionRollback: ({ manager }) => manager.save(Wallet, wallet(2)),
    });
    await failure(source.transaction((manager) => manager.save(Wallet, wallet(1)).then(fail)));
    expect([count, await committed()]).to.eql([1, [2]]);
  });

  it('cannot turn a commit into an error', async () => {
    const { wallets, reported } = await listening({ afterTransactionCommit: fail });
    await wallets.save(wallet(1));
    expect(reported.splice(0).map(({ error }) => error)).to.eql([boom]);
    expect(await committed()).to.eql([1]);
  });

  it('hear each attempt of a callback that is retried', async () => {
    const { source, heard } = await listening({}, { defaults: { retry: { count: 1, when: () => true } } });
    await source.transaction(async () => currentTransaction().attempt === 1 && fail());
    expect(heard).to.eql([...START, ...ROLLBACK, ...START, ...COMMIT]);
  });

  if (dialect === 'pg') {
    it('hear a rollback when the server refuses the commit', async () => {
      const { tm, source, heard } = await listening();
      await failure(tm.run(() => source.query('insert into deferred values (1), (1)')));
      expect(heard).to.eql([...START, 'beforeTransactionCommit', ...ROLLBACK]);
    });

    it('make settings at the start that hold for every statement, whichever comes first', async () => {
      const { tm, source } = await listening({
        afterTransactionStart: ({ queryRunner }) => queryRunner.query("set local app.tenant = 'a'"),
      });
      const read = async () => (await source.query("select current_setting('app.tenant', true) as t"))[0].t;
      const FIRST = [
        () => Promise.all([read(), read()]).then((both) => expect(both).to.eql(['a', 'a'])),
        () => source.transaction(read),
        () => failure(tm.run(() => read().then(fail), { propagation: 'NESTED' })),
      ];
      for (const first of FIRST) expect(await tm.run(() => first().then(read))).to.equal('a');
    });
  }
});
