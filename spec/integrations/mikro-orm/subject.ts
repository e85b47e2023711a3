/** MikroORM behind the face of the shared specs. The same code runs on versions 6 and 7. */
import { EntitySchema, LockMode } from '@mikro-orm/core';
import { MikroORM as MariaDbOrm } from '@mikro-orm/mariadb';
import { MikroORM as PostgreSqlOrm, SqlEntityManager } from '@mikro-orm/postgresql';
import { currentTransaction } from '../../../lib';
import { joinMikroOrm } from '../../../lib/integrations/mikro-orm';
import { afterSpec } from '../../support/clean-up';
import { adapterFor, type Face, SAMPLE, type Site, type Subject } from '../orm/fixture';

export const IS_VERSION_7 = 'stream' in SqlEntityManager.prototype;

/** An ORM changes the classes of its entities, so each gets its own. */
export function defineEntities() {
  const Wallet = new EntitySchema({
    name: 'Wallet',
    tableName: 'wallet',
    properties: {
      id: { type: 'integer', primary: true, autoincrement: false },
      balance: { type: 'integer' },
    },
  });
  const Sample = new EntitySchema({
    name: 'Sample',
    tableName: 'sample',
    properties: {
      id: { type: 'integer', primary: true, autoincrement: false },
      at: { type: 'datetime', length: 3 },
      big: { type: 'bigint' },
      price: { type: 'decimal', precision: 20, scale: 2 },
      data: { type: 'json' },
    },
  });
  return { Wallet, Sample };
}

/** An ORM that is set up as usual, and closed after the spec. */
export async function init(
  { dialect, url }: Site,
  options,
  Orm = dialect === 'pg' ? PostgreSqlOrm : MariaDbOrm,
) {
  // MikroORM leaves out a URL's parameters.
  const connection = dialect === 'pg' ? { options: new URL(url).searchParams.get('options') } : {};
  const orm = await Orm.init({
    driverOptions: IS_VERSION_7 ? connection : { connection },
    clientUrl: url,
    ensureDatabase: false,
    pool: { min: 0, max: 2 },
    ...options,
  });
  afterSpec('pools', () => orm.close(true));
  return orm;
}

function faceOf(getEm, entities: ReturnType<typeof defineEntities>): Face {
  const { Wallet, Sample } = entities;
  const save = async (entity, data) => {
    const em = getEm();
    em.create(entity, data);
    await em.flush();
  };
  return {
    add: (id, balance = 0) => save(Wallet, { id, balance }),
    ids: async () => (await getEm().find(Wallet, {}, { orderBy: { id: 'asc' } })).map(({ id }) => id),
    balance: async (id) => (await getEm().findOne(Wallet, id))?.balance,
    async deposit(id, amount) {
      const em = getEm();
      (await em.findOneOrFail(Wallet, id)).balance += amount;
      await em.flush();
    },
    lock: (id) => getEm().findOne(Wallet, id, { lockMode: LockMode.PESSIMISTIC_WRITE }),
    raw: (sql) => getEm().execute(sql),
    transaction: (work, { isolation, readOnly } = {}) =>
      getEm().transactional((em) => work(faceOf(() => em, entities)), {
        isolationLevel: isolation?.toLowerCase(),
        readOnly,
      }),
    async *stream() {
      for await (const { id } of getEm().stream(Wallet, { orderBy: { id: 'asc' } })) yield id;
    },
    writeSample: () => save(Sample, { ...SAMPLE, big: BigInt(SAMPLE.big) }),
    readSample: async () => ({ ...(await getEm().findOneOrFail(Sample, 1)) }),
  };
}

export const subject: Subject = {
  name: 'MikroORM',
  hasReadOnly: true,
  hasStreams: IS_VERSION_7,
  async connect(site) {
    const entities = defineEntities();
    const orm = await init(site, { entities: Object.values(entities) });
    return {
      db: adapterFor(site),
      join(tm) {
        const { em } = joinMikroOrm(orm, tm);
        // Outside a transaction, MikroORM wants a fork or a request context.
        return faceOf(() => (currentTransaction(tm) ? em : em.fork()), entities);
      },
    };
  },
  async connectAlone(site) {
    const entities = defineEntities();
    const { em } = await init(site, { entities: Object.values(entities) });
    return faceOf(() => em.fork(), entities);
  },
};
