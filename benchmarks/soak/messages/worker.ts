/** A relay or a consumer. It prints a word for each message, and dies at the worst moment when it gets a line. */
import { writeSync } from 'node:fs';
import { connect, type Message, type RecoveringChannelModel } from 'amqplib';
import { createPool } from 'mysql2/promise';
import { Pool } from 'pg';
import { catchError, concat, defaultIfEmpty, EMPTY, map, mergeMap, retry, tap } from 'rxjs';
import { ReactiveTransactionManager, transactional } from 'rxjs-transactional';
import { AmqpAdapter, confirmedPublisher } from 'rxjs-transactional/amqp';
import { MysqlAdapter } from 'rxjs-transactional/mysql';
import { Inbox, Outbox } from 'rxjs-transactional/outbox';
import { PgAdapter } from 'rxjs-transactional/pg';
import type { SqlAdapter } from '../../sql-databases';
import type { Post } from './crew';

const { role, database, broker, queue }: Post = JSON.parse(process.env.SOAK!);
const ignore = () => {};

let isDoomed = false;
process.stdin.on('data', () => (isDoomed = true)).on('close', () => process.exit());

/** The effect has taken place, and whoever sent the message has not been told. */
function say(word: string): void {
  writeSync(1, `${word}\n`);
  if (isDoomed) process.kill(process.pid, 'SIGKILL');
}

const db: SqlAdapter = database.startsWith('mysql')
  ? new MysqlAdapter(createPool({ uri: database, connectionLimit: 4 }))
  : new PgAdapter(new Pool({ connectionString: database, max: 4 }));

void connect(broker, { noDelay: true, recovery: { maxDelay: 200 } }).then((connection) => {
  connection.on('error', ignore);
  if (role === 'relay') relay(connection);
  else consume(connection);
});

function relay(connection: RecoveringChannelModel): void {
  const publish = confirmedPublisher(connection, { exchange: '' });
  new Outbox(db)
    .relay((message) => publish(message).then(() => say('published')), { lease: 1_000, onError: ignore })
    .subscribe();
}

function consume(connection: RecoveringChannelModel): void {
  const amqp = new AmqpAdapter(connection);
  const [tm, brokerTm] = [db, amqp].map(
    (adapter) => new ReactiveTransactionManager(adapter, { onError: ignore }),
  );
  const inbox = new Inbox(db);
  const apply = ({ content, properties }: Pick<Message, 'content' | 'properties'>) =>
    db.query(`insert into applied values (${Number(JSON.parse(content.toString()).order)})`).pipe(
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
