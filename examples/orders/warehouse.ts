import type { Pool } from 'pg';
import {
  catchError,
  concat,
  concatMap,
  defaultIfEmpty,
  defer,
  map,
  mergeMap,
  type Observable,
  of,
  retry,
} from 'rxjs';
import { ReactiveTransactionManager, transactional } from 'rxjs-transactional';
import type { AmqpAdapter, Delivery } from 'rxjs-transactional/amqp';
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
  const brokerTm = new ReactiveTransactionManager(broker);
  const inbox = new Inbox(db, { consumer: 'warehouse' });

  const pick = ({ content, properties }: Delivery): Observable<string> =>
    defer(() => {
      const { item, quantity } = JSON.parse(content.toString()) as Order;
      return db
        .query('update stock set quantity = quantity - $1 where item = $2', [quantity, item])
        .pipe(map(() => `took ${quantity} from the stock`));
    }).pipe(inbox.once(properties.messageId), defaultIfEmpty('skipped a duplicate'), transactional(tm));

  // The database commits first. If the acknowledgement is then lost, the inbox absorbs the redelivery.
  const work$ = broker.consume('warehouse').pipe(
    mergeMap((delivery) =>
      pick(delivery).pipe(
        concatMap((done) => delivery.ack().pipe(map(() => done))),
        transactional(brokerTm),
        // The delivery comes again, and in the end goes to the dead-letter queue.
        catchError((error: Error) => of(`failed with ${error.name}`)),
      ),
    ),
    retry({ delay: 1_000 }),
  );

  return { setup$: concat(db.query(SCHEMA), inbox.setup()), work$, drain: () => brokerTm.drain() };
}
