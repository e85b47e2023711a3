import { expect } from 'chai';
import { failure } from '../../support/observe';
import { onEachServer } from '../orm/fixture';
import { dropLater, fail, joined, wallet } from './set-up';
import { Wallet } from './subject';

const CACHED = { cache: { id: 'all', milliseconds: 60_000 } };

/** A cache outside the database, as Redis is. */
function inMemory() {
  const entries = new Map();
  const nothing = async () => undefined;
  const cache = {
    connect: nothing,
    disconnect: nothing,
    synchronize: nothing,
    isExpired: () => false,
    getFromCache: async ({ identifier }) => entries.get(identifier),
    storeInCache: async (entry) => void entries.set(entry.identifier, entry),
    remove: async (identifiers) => identifiers.forEach((identifier) => entries.delete(identifier)),
    clear: async () => entries.clear(),
  };
  return { provider: () => cache };
}

onEachServer("TypeORM's query result cache", (server) => {
  const KINDS = { 'in memory': inMemory, 'in a table': () => ({ type: 'database', tableName: 'results' }) };

  for (const [kind, create] of Object.entries(KINDS)) {
    const open = async () => {
      dropLater(server, 'results');
      const made = await joined(server, { cache: create(), entities: [Wallet], sync: true });
      return {
        ...made,
        count: async (manager = made.source.manager) => (await manager.find(Wallet, CACHED)).length,
      };
    };

    it(`neither takes nor hides a transaction's rows, ${kind}`, async () => {
      const { tm, wallets, count, runner } = await open();
      const work = async () => {
        await wallets.save(wallet(1));
        expect(await count()).to.equal(1);
      };
      await failure(tm.run(() => work().then(fail)));
      const one = runner();
      await one.startTransaction();
      await one.manager.save(Wallet, wallet(2));
      expect(await count(one.manager)).to.equal(1);
      await one.rollbackTransaction();

      expect(await count()).to.equal(0);
      await tm.run(work);
      expect(await count(), 'the cached count').to.equal(0);
    });

    it(`is invalidated when the transaction has committed, ${kind}`, async () => {
      const { tm, source, wallets, count } = await open();
      const cache = source.queryResultCache;
      for (const [before, invalidate] of [() => cache.remove(['all']), () => cache.clear()].entries()) {
        await tm.run(async () => {
          await wallets.save(wallet(before));
          await invalidate();
          expect(await tm.run(() => count(), { propagation: 'NOT_SUPPORTED' })).to.equal(before);
        });
        expect(await count()).to.equal(before + 1);
      }
    });
  }

  it('is guarded when it is set after the join', async () => {
    const { tm, source, wallets } = await joined(server);
    source.setOptions({ cache: inMemory() });
    await failure(tm.run(async () => (await wallets.save(wallet(1)), await wallets.find(CACHED), fail())));
    expect(await wallets.find(CACHED)).to.eql([]);
  });
});
