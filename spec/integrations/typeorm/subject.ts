import { DataSource, type EntityManager, EntitySchema } from 'typeorm';
import { adapterOf, joinTypeOrm } from '../../../lib/integrations/typeorm';
import { afterSpec } from '../../support/clean-up';
import { until } from '../../support/server';
import { type Face, SAMPLE, type Site, type Subject } from '../orm/fixture';

export const Wallet = new EntitySchema<{ id: number; balance: number }>({
  name: 'wallet',
  columns: { id: { type: 'int', primary: true }, balance: { type: 'int' } },
});

const sampleFor = ({ dialect }: Site) =>
  new EntitySchema({
    name: 'sample',
    columns: {
      id: { type: 'int', primary: true },
      at: { type: dialect === 'pg' ? 'timestamptz' : 'datetime', precision: 3 },
      big: { type: 'bigint' },
      price: { type: 'decimal', precision: 20, scale: 2 },
      data: { type: dialect === 'pg' ? 'jsonb' : 'json' },
    },
  });

/** A DataSource as users make it. It is not initialized, and is destroyed after the spec. */
export function dataSourceFor(site: Site, options = {}) {
  const type = site.dialect === 'pg' ? 'postgres' : 'mariadb';
  const entities = [Wallet, sampleFor(site)];
  const source = new DataSource({ type, url: site.url, poolSize: site.max, entities, ...options });
  // A pinned connection goes back a moment after its query runner's release.
  afterSpec('leaks', () => until('all connections are back', () => connectionsOut(source) === 0));
  afterSpec('pools', () => source.isInitialized && source.destroy());
  return source;
}

function connectionsOut({ driver }) {
  const { master, pool } = driver;
  if (master) return master.totalCount - master.idleCount;
  return pool ? pool._allConnections.length - pool._freeConnections.length : 0;
}

export function faceOf(manager: EntityManager): Face {
  const wallets = manager.getRepository(Wallet);
  return {
    add: (id, balance = 0) => wallets.save({ id, balance }),
    ids: async () => (await wallets.find({ order: { id: 'ASC' } })).map(({ id }) => id),
    balance: async (id) => (await wallets.findOneBy({ id }))?.balance,
    async deposit(id, amount) {
      const wallet = await wallets.findOneByOrFail({ id });
      wallet.balance += amount;
      return wallets.save(wallet);
    },
    lock: (id) => wallets.findOne({ where: { id }, lock: { mode: 'pessimistic_write' } }),
    raw: (sql) => manager.query(sql),
    transaction(work, { isolation } = {}) {
      const callback = (handle: EntityManager) => work(faceOf(handle));
      return isolation
        ? manager.transaction(isolation.replace('_', ' ') as 'SERIALIZABLE', callback)
        : manager.transaction(callback);
    },
    async *stream() {
      const rows = await wallets.createQueryBuilder('w').select('w.id', 'id').orderBy('w.id').stream();
      for await (const { id } of rows) yield id;
    },
    writeSample: () => manager.save('sample', { ...SAMPLE }),
    readSample: async () => ({ ...(await manager.findOneByOrFail('sample', { id: 1 })) }),
  };
}

export const subject: Subject = {
  name: 'TypeORM',
  hasReadOnly: false,
  hasStreams: true,
  async connect(site) {
    const source = await dataSourceFor(site).initialize();
    // As under NestJS, the repositories are there before the join.
    const face = faceOf(source.manager);
    return { db: adapterOf(source), join: (tm) => (joinTypeOrm(source, tm), face) };
  },
  connectAlone: async (site) => faceOf((await dataSourceFor(site).initialize()).manager),
};
