import { type EntityManager, EntitySchema, MikroORM } from '@mikro-orm/core';
import { MariaDbDriver } from '@mikro-orm/mariadb';
import { PostgreSqlDriver } from '@mikro-orm/postgresql';
import { POOL_SIZE } from '../../workloads/catalogue.js';
import { type Account, findAndSave } from '../../workloads/find-and-save.js';
import type { Order } from '../../workloads/orders.js';
import type { OpenContender } from '../contender.js';
import { isPostgres, schemaOf } from './drivers.js';

async function transfer(em: EntityManager, { from, to, debit, credit }: Order): Promise<void> {
  const payer = await em.findOneOrFail<Account>('Account', from);
  const payee = await em.findOneOrFail<Account>('Account', to);
  payer.balance -= debit;
  payee.balance += credit;
  await em.flush();
}

function createOrm(url: string): Promise<MikroORM> {
  const account = new EntitySchema<Account>({
    name: 'Account',
    properties: { id: { type: 'integer', primary: true }, balance: { type: 'integer' } },
  });
  const options = { clientUrl: url, entities: [account], pool: { min: POOL_SIZE, max: POOL_SIZE } };
  return isPostgres(url)
    ? MikroORM.init({ ...options, driver: PostgreSqlDriver, schema: schemaOf(url) })
    : MikroORM.init({ ...options, driver: MariaDbDriver });
}

export async function open(url: string): Promise<OpenContender> {
  const orm = await createOrm(url);
  return findAndSave({
    transfer,
    transaction: (work) => orm.em.transactional(work),
    close: () => orm.close(),
  });
}

export async function openJoined(url: string): Promise<OpenContender> {
  const { manage } = await import('./managed.js');
  const { joinMikroOrm } = await import('../../../../../dist/integrations/mikro-orm/index.js');
  const { pool, tm } = manage(url);
  const orm = joinMikroOrm(await createOrm(url), tm);
  return findAndSave({
    transfer,
    transaction: (work) => tm.run(() => work(orm.em)),
    close: () => orm.close().then(() => pool.end()),
  });
}
