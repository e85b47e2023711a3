import { PrismaMariaDb } from '@prisma/adapter-mariadb';
import { PrismaPg } from '@prisma/adapter-pg';
import { POOL_SIZE } from '../../workloads/catalogue.js';
import { findAndSave } from '../../workloads/find-and-save.js';
import type { Order } from '../../workloads/orders.js';
import type { OpenContender } from '../contender.js';
import { POOL_OPTIONS } from '../pg-pool.js';
import { isMysqlPool, isPostgres, schemaOf } from './drivers.js';
import { createPrismaClient, type PrismaModels } from './prisma-client.js';

async function transfer(prisma: PrismaModels, { from, to, debit, credit }: Order): Promise<void> {
  const payer = await prisma.account.findUniqueOrThrow({ where: { id: from } });
  const payee = await prisma.account.findUniqueOrThrow({ where: { id: to } });
  await prisma.account.update({ where: { id: from }, data: { balance: payer.balance - debit } });
  await prisma.account.update({ where: { id: to }, data: { balance: payee.balance + credit } });
}

export function open(url: string): OpenContender {
  const prisma = isPostgres(url)
    ? createPrismaClient(
        'postgresql',
        new PrismaPg({ connectionString: url, ...POOL_OPTIONS }, { schema: schemaOf(url) }),
      )
    : createPrismaClient('mysql', new PrismaMariaDb(`${url}?connectionLimit=${POOL_SIZE}`));
  return findAndSave({
    transfer,
    transaction: (work) => prisma.$transaction(work),
    close: () => prisma.$disconnect(),
  });
}

export async function openJoined(url: string): Promise<OpenContender> {
  const { manage } = await import('./managed.js');
  const { joinPrisma } = await import('../../../../../dist/integrations/prisma/index.js');
  const { pool, db, tm } = manage(url);
  // The type of PrismaMariaDb allows only a pool of the mariadb driver.
  const prisma = joinPrisma(
    isMysqlPool(db.pool)
      ? createPrismaClient('mysql', new PrismaMariaDb(db.pool as never))
      : createPrismaClient('postgresql', new PrismaPg(db.pool, { schema: schemaOf(url) })),
    tm,
  );
  return findAndSave({
    transfer,
    transaction: (work) => tm.run(() => work(prisma)),
    close: () => prisma.$disconnect().then(() => pool.end()),
  });
}
