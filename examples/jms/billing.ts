import type { Pool } from 'pg';
import { concat } from 'rxjs';
import { ReactiveTransactionManager } from 'rxjs-transactional';
import { ActiveMqAdapter } from 'rxjs-transactional/activemq';
import { PgAdapter } from 'rxjs-transactional/pg';
import { XaAdapter } from 'rxjs-transactional/xa';

/** It has no key and the service has no inbox: the transaction alone keeps an order from being booked twice. */
export const SCHEMA = 'create table booked (item text not null)';

/** Takes an order, books it and sends its invoice. All three happen, or none does. */
export function openBilling(pool: Pool, brokerUrl: string, recoverAfter?: number) {
  const db = new PgAdapter(pool);
  const mq = new ActiveMqAdapter({ url: brokerUrl });
  const xa = new XaAdapter({ name: 'billing', resources: { db, mq }, log: 'db', recoverAfter });
  const manager = new ReactiveTransactionManager(xa);

  const billed$ = mq.listen(
    'orders',
    ({ body }) => concat(db.query('insert into booked values ($1)', [body]), mq.send('invoices', body)),
    { manager },
  );

  return { mq, xa, manager, billed$ };
}
