import { expect } from 'chai';
import { IllegalTransactionStateError } from '../../../lib';
import { joinMikroOrm } from '../../../lib/integrations/mikro-orm';
import { manage } from '../../support/clean-up';
import { boom, failure } from '../../support/observe';
import { adapterFor, onEachServer } from '../orm/fixture';
import { defineEntities, init } from './subject';

onEachServer('MikroORM in onBegin', (server) => {
  async function setUp(onBegin: (em, Wallet) => unknown) {
    const { Wallet } = defineEntities();
    const site = server.site(1);
    const { tm } = manage(adapterFor(site), undefined, { onBegin: () => onBegin(em, Wallet) });
    const { em } = joinMikroOrm(await init(site, { entities: [Wallet] }), tm);
    return { tm, em, create: (id) => void em.create(Wallet, { id, balance: 0 }) };
  }

  it("reads and writes ahead of the transaction's changes, also if their flush is the first statement", async () => {
    const seen: number[] = [];
    const { tm, em, create } = await setUp(async (own, Wallet) => {
      seen.push((await own.find(Wallet, {})).length);
      await own.insert(Wallet, { id: 10 + seen.length, balance: 0 });
    });
    await tm.run(() => create(1));
    await tm.run(() => (create(2), em.execute('select 1')));
    const undone = () => em.transactional(async () => (create(3), await em.flush(), Promise.reject(boom)));
    await tm.run(() => failure(undone()));
    expect(seen).to.eql([0, 2, 4]);
    expect(await server.committed()).to.eql([1, 2, 11, 12, 13]);
  });

  it('refuses the unit of work at once', async () => {
    for (const onBegin of [(em) => em.flush(), (em, Wallet) => em.create(Wallet, { id: 9, balance: 0 })]) {
      const { tm, create } = await setUp(onBegin);
      const error = await failure(tm.run(() => create(1)));
      expect(error).to.be.instanceOf(IllegalTransactionStateError);
      expect(error.message).to.include('unit of work');
    }
    expect(await server.committed()).to.eql([]);
  });
});
