import createKnex, { type Knex } from 'knex';
import { POOL_SIZE } from '../../workloads/catalogue.js';
import { type Account, findAndSave } from '../../workloads/find-and-save.js';
import type { Order } from '../../workloads/orders.js';
import type { OpenContender } from '../contender.js';
import { isMysqlPool, isPostgres } from './drivers.js';

async function transfer(knex: Knex, { from, to, debit, credit }: Order): Promise<void> {
  const find = (id: number) => knex<Account>('account').where({ id }).first('id', 'balance');
  const save = (id: number, balance: number) => knex<Account>('account').where({ id }).update({ balance });
  const payer = await find(from);
  const payee = await find(to);
  await save(from, payer!.balance - debit);
  await save(to, payee!.balance + credit);
}

const clientFor = (url: string): string => (isPostgres(url) ? 'pg' : 'mysql2');

export function open(url: string): OpenContender {
  const knex = createKnex({
    client: clientFor(url),
    connection: url,
    pool: { min: POOL_SIZE, max: POOL_SIZE },
  });
  return findAndSave({
    transfer,
    transaction: (work) => knex.transaction(work),
    close: () => knex.destroy(),
  });
}

export async function openJoined(url: string): Promise<OpenContender> {
  const { manage } = await import('./managed.js');
  const { joinKnex } = await import('../../../../../dist/integrations/knex/index.js');
  const { pool, db, tm } = manage(url);
  // Knex takes a pool of mysql2, though its type for one does not match mysql2's own.
  const connectionPool = isMysqlPool(db.pool) ? (db.pool.pool as Knex.MySQLPoolLike) : db.pool;
  const knex = joinKnex(createKnex({ client: clientFor(url), connectionPool }), tm);
  return findAndSave({
    transfer,
    transaction: (work) => tm.run(() => work(knex)),
    close: () => knex.destroy().then(() => pool.end()),
  });
}
