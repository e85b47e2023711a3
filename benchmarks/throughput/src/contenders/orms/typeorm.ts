import 'reflect-metadata';
import { DataSource, type EntityManager, EntitySchema } from 'typeorm';
import { POOL_SIZE } from '../../workloads/catalogue.js';
import { type Account, findAndSave } from '../../workloads/find-and-save.js';
import type { Order } from '../../workloads/orders.js';
import type { OpenContender } from '../contender.js';
import { POOL_OPTIONS } from '../pg-pool.js';
import { isPostgres } from './drivers.js';

const ACCOUNT = new EntitySchema<Account>({
  name: 'account',
  columns: { id: { type: 'int', primary: true }, balance: { type: 'int' } },
});

export async function transfer(manager: EntityManager, { from, to, debit, credit }: Order): Promise<void> {
  const payer = await manager.findOneByOrFail(ACCOUNT, { id: from });
  const payee = await manager.findOneByOrFail(ACCOUNT, { id: to });
  payer.balance -= debit;
  payee.balance += credit;
  await manager.save(ACCOUNT, payer);
  await manager.save(ACCOUNT, payee);
}

export function createDataSource(url: string): DataSource {
  const options = { url, entities: [ACCOUNT] };
  return new DataSource(
    isPostgres(url)
      ? { ...options, type: 'postgres', extra: POOL_OPTIONS }
      : { ...options, type: 'mariadb', connectorPackage: 'mysql2', poolSize: POOL_SIZE },
  );
}

export async function open(url: string): Promise<OpenContender> {
  const dataSource = await createDataSource(url).initialize();
  return findAndSave({
    transfer,
    transaction: (work) => dataSource.transaction(work),
    close: () => dataSource.destroy(),
  });
}

export async function openJoined(url: string): Promise<OpenContender> {
  const { ReactiveTransactionManager } = await import('../../../../../dist/index.js');
  const { adapterOf, joinTypeOrm } = await import('../../../../../dist/integrations/typeorm/index.js');
  const dataSource = await createDataSource(url).initialize();
  // The library's types name the root's TypeORM, which is a later version than the one that the peers are on.
  const tm = new ReactiveTransactionManager(adapterOf(dataSource as never));
  joinTypeOrm(dataSource as never, tm);
  return findAndSave({
    transfer,
    transaction: (work) => tm.run(() => work(dataSource.manager)),
    close: () => dataSource.destroy(),
  });
}
