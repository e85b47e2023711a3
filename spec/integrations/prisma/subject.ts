import { joinPrisma } from '../../../lib/integrations/prisma';
import { afterSpec } from '../../support/clean-up';
import { adapterFor, type Face, SAMPLE, type Site, type Subject } from '../orm/fixture';
import { generated } from './client';

const LEVELS = {
  READ_UNCOMMITTED: 'ReadUncommitted',
  READ_COMMITTED: 'ReadCommitted',
  REPEATABLE_READ: 'RepeatableRead',
  SERIALIZABLE: 'Serializable',
};

/** Prisma's driver adapter, on a pool or on the site's URL. */
export async function driverAdapter({ dialect, url }: Site, target, options?) {
  if (dialect === 'pg') {
    const { PrismaPg } = await import('@prisma/adapter-pg');
    // Prisma names the schema in each statement, and ignores the search path.
    const [, schema] = /search_path=(\w+)/.exec(decodeURIComponent(url))!;
    return new PrismaPg(target === url ? { connectionString: url } : target, { schema, ...options });
  }
  const { PrismaMariaDb } = await import('@prisma/adapter-mariadb');
  return new PrismaMariaDb(target, options);
}

/** A client that has not joined, and is disconnected after the spec. */
export async function clientOn(site: Site, target, options = {}) {
  const { PrismaClient } = await generated(site.dialect);
  const prisma = new PrismaClient({ adapter: await driverAdapter(site, target), ...options });
  afterSpec('pools', () => prisma.$disconnect());
  return prisma;
}

/** Each method is async, since Prisma's promises start only when they are awaited. */
function faceOf(prisma): Face {
  const find = (id: number) => prisma.wallet.findUnique({ where: { id } });
  return {
    add: async (id, balance = 0) => prisma.wallet.create({ data: { id, balance } }),
    ids: async () => (await prisma.wallet.findMany({ orderBy: { id: 'asc' } })).map(({ id }) => id),
    balance: async (id) => (await find(id))?.balance,
    deposit: async (id, amount) =>
      prisma.wallet.update({ where: { id }, data: { balance: (await find(id)).balance + amount } }),
    lock: async (id) => prisma.$queryRaw`select id from wallet where id = ${id} for update`,
    raw: async (sql) => prisma.$queryRawUnsafe(sql.replace(/pg_sleep\(.*?\)/, '$&::text')),
    transaction: (work, { isolation } = {}) =>
      prisma.$transaction((tx) => work(faceOf(tx)), { isolationLevel: isolation && LEVELS[isolation] }),
    writeSample: async () => prisma.sample.create({ data: { ...SAMPLE, big: BigInt(SAMPLE.big) } }),
    readSample: async () => prisma.sample.findUnique({ where: { id: 1 } }),
  };
}

/** Prisma's own limits, of 2 and 5 s, could end a transaction that waits for another on a slow machine. */
const PATIENT = { transactionOptions: { maxWait: 60_000, timeout: 60_000 } };

export const subject: Subject = {
  name: 'Prisma',
  hasReadOnly: false,
  hasStreams: false,
  async connect(site) {
    const db = adapterFor(site);
    const prisma = await clientOn(site, db.pool);
    return { db, join: (tm) => faceOf(joinPrisma(prisma, tm)) };
  },
  connectAlone: async (site) => faceOf(await clientOn(site, site.url, PATIENT)),
};
