import { type Dialect, Kysely, MysqlDialect, PostgresDialect } from 'kysely';
import { type Account, findAndSave } from '../../workloads/find-and-save.js';
import type { Order } from '../../workloads/orders.js';
import type { OpenContender } from '../contender.js';
import { createDriverPool, type DriverPool, isMysqlPool } from './drivers.js';

interface Tables {
  account: Account;
}

async function transfer(kysely: Kysely<Tables>, { from, to, debit, credit }: Order): Promise<void> {
  const find = (id: number) =>
    kysely.selectFrom('account').select(['id', 'balance']).where('id', '=', id).executeTakeFirstOrThrow();
  const save = (id: number, balance: number) =>
    kysely.updateTable('account').set({ balance }).where('id', '=', id).execute();
  const payer = await find(from);
  const payee = await find(to);
  await save(from, payer.balance - debit);
  await save(to, payee.balance + credit);
}

const dialectOn = (pool: DriverPool): Dialect =>
  isMysqlPool(pool) ? new MysqlDialect({ pool: pool.pool }) : new PostgresDialect({ pool });

export function open(url: string): OpenContender {
  const kysely = new Kysely<Tables>({ dialect: dialectOn(createDriverPool(url)) });
  return findAndSave({
    transfer,
    transaction: (work) => kysely.transaction().execute(work),
    close: () => kysely.destroy(),
  });
}

export async function openJoined(url: string): Promise<OpenContender> {
  const { manage } = await import('./managed.js');
  const { joinKysely } = await import('../../../../../dist/integrations/kysely/index.js');
  const { pool, db, tm } = manage(url);
  const kysely = joinKysely(new Kysely<Tables>({ dialect: dialectOn(db.pool) }), tm);
  return findAndSave({
    transfer,
    transaction: (work) => tm.run(() => work(kysely)),
    close: () => kysely.destroy().then(() => pool.end()),
  });
}
