/** Drizzle has separate tables, builders and types for each dialect, so the transfer is written twice. */
import { eq } from 'drizzle-orm';
import { int, mysqlTable } from 'drizzle-orm/mysql-core';
import { drizzle as drizzleMysql, type MySql2Database } from 'drizzle-orm/mysql2';
import { drizzle as drizzlePg, type NodePgDatabase } from 'drizzle-orm/node-postgres';
import { integer, pgTable } from 'drizzle-orm/pg-core';
import { findAndSave } from '../../workloads/find-and-save.js';
import type { Order } from '../../workloads/orders.js';
import type { OpenContender } from '../contender.js';
import { createDriverPool, isMysqlPool } from './drivers.js';

const PG_ACCOUNT = pgTable('account', { id: integer().primaryKey(), balance: integer().notNull() });
const MYSQL_ACCOUNT = mysqlTable('account', { id: int().primaryKey(), balance: int().notNull() });

async function transferOnPg(drizzle: NodePgDatabase, { from, to, debit, credit }: Order): Promise<void> {
  const find = (id: number) => drizzle.select().from(PG_ACCOUNT).where(eq(PG_ACCOUNT.id, id));
  const save = (id: number, balance: number) =>
    drizzle.update(PG_ACCOUNT).set({ balance }).where(eq(PG_ACCOUNT.id, id));
  const [payer] = await find(from);
  const [payee] = await find(to);
  await save(from, payer.balance - debit);
  await save(to, payee.balance + credit);
}

async function transferOnMysql(drizzle: MySql2Database, { from, to, debit, credit }: Order): Promise<void> {
  const find = (id: number) => drizzle.select().from(MYSQL_ACCOUNT).where(eq(MYSQL_ACCOUNT.id, id));
  const save = (id: number, balance: number) =>
    drizzle.update(MYSQL_ACCOUNT).set({ balance }).where(eq(MYSQL_ACCOUNT.id, id));
  const [payer] = await find(from);
  const [payee] = await find(to);
  await save(from, payer.balance - debit);
  await save(to, payee.balance + credit);
}

export function open(url: string): OpenContender {
  const pool = createDriverPool(url);
  const close = () => pool.end();
  if (isMysqlPool(pool)) {
    const drizzle = drizzleMysql(pool);
    return findAndSave({
      transfer: transferOnMysql,
      transaction: (work) => drizzle.transaction(work),
      close,
    });
  }
  const drizzle = drizzlePg(pool);
  return findAndSave({ transfer: transferOnPg, transaction: (work) => drizzle.transaction(work), close });
}

export async function openJoined(url: string): Promise<OpenContender> {
  const { manage } = await import('./managed.js');
  const { joinDrizzle } = await import('../../../../../dist/integrations/drizzle/index.js');
  const { pool, db, tm } = manage(url);
  const close = () => pool.end();
  if (isMysqlPool(db.pool)) {
    const drizzle = joinDrizzle(drizzleMysql(db.pool), tm);
    return findAndSave({
      transfer: transferOnMysql,
      transaction: (work) => tm.run(() => work(drizzle)),
      close,
    });
  }
  const drizzle = joinDrizzle(drizzlePg(db.pool), tm);
  return findAndSave({ transfer: transferOnPg, transaction: (work) => tm.run(() => work(drizzle)), close });
}
