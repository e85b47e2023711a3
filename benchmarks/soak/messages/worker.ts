/** A relay or a consumer. It prints a word for each message, and dies at the worst moment when it gets a line. */
import { writeSync } from 'node:fs';
import { connect } from 'amqplib';
import { createPool } from 'mysql2/promise';
import pg from 'pg';
import { catchError, concat, defaultIfEmpty, EMPTY, map, mergeMap, retry, tap } from 'rxjs';
import { ReactiveTransactionManager, transactional } from 'rxjs-transactional';
import { AmqpAdapter, confirmedPublisher } from 'rxjs-transactional/amqp';
import { MysqlAdapter } from 'rxjs-transactional/mysql';
import { Inbox, Outbox } from 'rxjs-transactional/outbox';
import { PgAdapter } from 'rxjs-transactional/pg';

const { role, database, broker, queue } = JSON.parse(process.env.SOAK);
const ignore = () => {};

let isDoomed = false;
process.stdin.on('data', () => (isDoomed = true)).on('close', () => process.exit());

/** The effect has taken place, and whoever sent the message has not been told. */
function say(word) {
  writeSync(1, `${word}\n`);
  if (isDoomed) process.kill(process.pid, 'SIGKILL');
}

const db = database.startsWith('mysql')
  ? new MysqlAdapter(createPool({ uri: database, connectionLimit: 4 }))
  : new PgAdapter(new pg.Pool({ connectionString: database, max: 4 }));
const connection = await connect(broker, { noDelay: true, recovery: { maxDelay: 200 } });
connection.on('error', ignore);

if (role === 'relay') {
  const publish = confirmedPublisher(connection, { exchange: '' });
  new Outbox(db)
    .relay((message) => publish(message).then(() => say('published')), { lease: 1_000, onError: ignore })
    .subscribe();
} else {
  const amqp = new AmqpAdapter(connection);
  const [tm, brokerTm] = [db, amqp].map(
    (adapter) => new ReactiveTransactionManager(adapter, { onError: ignore }),
  );
  const inbox = new Inbox(db);
  const apply = ({ content, properties }) =>
    db.query(`insert into applied values (${Number(JSON.parse(content).order)})`).pipe(
      inbox.once(properties.messageId),
      map(() => 'applied'),
      defaultIfEmpty('duplicate'),
      transactional(tm),
      tap(say),
    );
  amqp
    .consume(queue)
    .pipe(
      mergeMap((delivery) =>
        concat(apply(delivery), delivery.ack()).pipe(
          transactional(brokerTm),
          catchError(() => EMPTY),
        ),
      ),
      retry({ delay: 100 }),
    )
    .subscribe();
}
