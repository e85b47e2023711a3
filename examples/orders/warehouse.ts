import type { Pool } from 'pg';
import { concat, defaultIfEmpty, map, type Observable, tap } from 'rxjs';
import { ReactiveTransactionManager, type Transaction } from 'rxjs-transactional';
import type { AmqpAdapter, AmqpMessage } from 'rxjs-transactional/amqp';
import { Inbox } from 'rxjs-transactional/outbox';
import { PgAdapter } from 'rxjs-transactional/pg';
import type { Order } from './shop';

const SCHEMA = `
  create table stock (item text primary key, quantity int not null);
  insert into stock values ('lamp', 20)`;

/** The service that takes each order out of the stock, once, however often its message comes. */
export function openWarehouse(pool: Pool, broker: AmqpAdapter) {
  const db = new PgAdapter(pool);
  const tm = new ReactiveTransactionManager(db);
  const inbox = new Inbox(db, { consumer: 'warehouse' });

  function pick({ content, properties }: AmqpMessage, tx: Transaction): Observable<unknown> {
    const { item, quantity } = JSON.parse(content.toString()) as Order;
    return db.query('update stock set quantity = quantity - $1 where item = $2', [quantity, item]).pipe(
      map(() => `took ${quantity} from the stock`),
      inbox.once(properties.messageId),
      defaultIfEmpty('skipped a duplicate'),
      tap((done) => tx.afterCommit(() => console.log(`The warehouse ${done}.`))),
    );
  }

  // The database commits first. If the acknowledgement is then lost, the inbox absorbs the redelivery.
  // A message that fails comes again, and in the end goes to the dead-letter queue.
  const work$ = broker.listen('warehouse', pick, { manager: tm });

  return { setup$: concat(db.query(SCHEMA), inbox.setup()), work$, drain: () => tm.drain() };
}
