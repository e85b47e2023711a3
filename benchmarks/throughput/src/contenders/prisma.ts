import { PrismaMariaDb } from '@prisma/adapter-mariadb';
import { PrismaPg } from '@prisma/adapter-pg';
import { POOL_SIZE } from '../workloads/catalogue.js';
import type { Order } from '../workloads/orders.js';
import { type BalanceRow, CREDIT, DEBIT, LOCK } from '../workloads/statements.js';
import { withPromises } from '../workloads/with-promises.js';
import type { OpenContender } from './contender.js';
import { isPostgres } from './orms/drivers.js';
import { createPrismaClient, type PrismaModels } from './orms/prisma-client.js';
import { POOL_OPTIONS } from './pg-pool.js';

const names = new Map<string, string>();

function statementNameGenerator({ sql }: { sql: string }): string {
  if (!names.has(sql)) names.set(sql, `statement${names.size}`);
  return names.get(sql)!;
}

/** Prisma with the others' SQL. Neither of its driver adapters keeps statements prepared unless told to. */
export function open(url: string): OpenContender {
  const prisma = isPostgres(url)
    ? createPrismaClient(
        'postgresql',
        new PrismaPg({ connectionString: url, ...POOL_OPTIONS }, { statementNameGenerator }),
      )
    : createPrismaClient(
        'mysql',
        new PrismaMariaDb(`${url}?connectionLimit=${POOL_SIZE}&prepareCacheLength=16`),
      );
  const { withdrawal } = withPromises<PrismaModels, unknown>({
    transaction: (work) => prisma.$transaction(work),
    query: (tx, statement, values) =>
      statement === LOCK
        ? tx.$queryRaw(statement.template, ...values)
        : tx.$executeRaw(statement.template, ...values),
    rowsOf: (rows) => rows as BalanceRow[],
  });
  const transfer = ({ from, to, debit, credit }: Order) =>
    prisma.$transaction([
      prisma.$executeRaw(DEBIT.template, debit, from),
      prisma.$executeRaw(CREDIT.template, credit, to),
    ]);
  return { workloads: { transfer, withdrawal }, close: () => prisma.$disconnect() };
}
