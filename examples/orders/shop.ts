import type { Pool } from 'pg';
import { concat, type Observable } from 'rxjs';
import { ReactiveTransactionManager, transactional } from 'rxjs-transactional';
import { Outbox } from 'rxjs-transactional/outbox';
import { PgAdapter } from 'rxjs-transactional/pg';

export interface Order {
  readonly customer: string;
  readonly item: string;
  readonly quantity: number;
}

const PRICE = 10;

const SCHEMA = `
  create table customer (name text primary key, credit int not null check (credit >= 0));
  create table orders (customer text not null, item text not null, quantity int not null);
  insert into customer values ('a', 100), ('b', 100)`;

/** The service that takes orders. It never talks to the broker in a transaction. */
export function openShop(pool: Pool) {
  const db = new PgAdapter(pool);
  const tm = new ReactiveTransactionManager(db);
  const outbox = new Outbox<Order>(db);

  const place = (order: Order): Observable<unknown> =>
    concat(
      db.query('insert into orders values ($1, $2, $3)', [order.customer, order.item, order.quantity]),
      outbox.add({ topic: 'order.placed', payload: order }),
      // If the customer cannot pay, the order and its message go together.
      db.query('update customer set credit = credit - $1 where name = $2', [
        order.quantity * PRICE,
        order.customer,
      ]),
    ).pipe(transactional(tm));

  return { setup$: concat(db.query(SCHEMA), outbox.setup()), place, outbox };
}
