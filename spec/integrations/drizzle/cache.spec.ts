import { expect } from 'chai';
import { Cache } from 'drizzle-orm/cache/core';
import { boom, failure } from '../../support/observe';
import { onEachServer } from '../orm/fixture';
import { faceOf, setUp } from './subject';

/** Caches every read, and forgets them all at any write. */
class MapCache extends Cache {
  readonly entries = new Map();
  strategy = () => 'all' as const;

  async get(key: string) {
    return this.entries.get(key);
  }

  async put(key: string, response) {
    this.entries.set(key, response);
  }

  async onMutate() {
    this.entries.clear();
  }
}

onEachServer("Drizzle's cache", ({ dialect, look, site }) => {
  function open() {
    const cache = new MapCache();
    const { tm, orm } = setUp(site(), { cache });
    const outside = (work) => tm.run(work, { propagation: 'NOT_SUPPORTED' });
    return { tm, cache, outside, drizzle: orm, orm: faceOf(dialect, orm) };
  }

  it('answers outside a transaction, and not inside one', async () => {
    const { tm, orm, outside } = open();
    await orm.ids();
    await look('insert into wallet values (1, 0)');
    expect(await orm.ids()).to.eql([]);
    expect(await tm.run(orm.ids)).to.eql([1]);
    expect(await orm.transaction((tx) => outside(tx.ids))).to.eql([1]);
  });

  it('is not given uncommitted rows', async () => {
    const { orm, outside } = open();
    const work = async (tx) => {
      await orm.add(1);
      await orm.ids();
      await outside(tx.ids);
      throw boom;
    };
    expect(await failure(orm.transaction(work))).to.equal(boom);
    expect(await orm.ids()).to.eql([]);
  });

  it('forgets at the commit what others cached while the transaction was open', async () => {
    const { tm, orm, outside, drizzle } = open();
    await tm.run(async () => {
      await orm.transaction((tx) => outside(() => tx.add(1)));
      expect(await outside(orm.ids)).to.eql([]);
    });
    expect(await orm.ids()).to.eql([1]);

    await tm.run(async () => {
      await orm.raw('insert into wallet values (2, 0)');
      await drizzle.$cache.invalidate({ tables: 'wallet' });
      expect(await outside(orm.ids)).to.eql([1]);
    });
    expect(await orm.ids()).to.eql([1, 2]);
  });
});
