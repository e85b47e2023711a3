import { noop, Observable } from 'rxjs';
import { CLEAN_UP_TIMEOUT } from '../../core/timing/deadline';
import { type DriverPool, sqlStateOf } from './driver';

/** "Not supported" and "syntax error", which is how servers such as CockroachDB answer LISTEN. */
const UNSUPPORTED: unknown[] = ['0A000', '42601'];

/**
 * Listens on a connection of its own, made with the pool's settings, so that it takes no slot of the pool.
 * The Observable emits once it is listening and at each notification, and errors when the connection is lost.
 * It completes if the server has no LISTEN. The subscriber sets the time limits: unsubscribing ends the
 * connection, whatever that is waiting for. `channel` must be a safe identifier.
 */
export function listen(pool: DriverPool, channel: string): Observable<void> {
  return new Observable((subscriber) => {
    const client = new pool.Client(pool.options);
    const fail = (error: unknown): void => {
      if (UNSUPPORTED.includes(sqlStateOf(error))) subscriber.complete();
      else subscriber.error(error);
    };
    client.on('error', fail).on('notification', () => subscriber.next());
    const listening = client
      .connect()
      .then(() => client.query(`LISTEN ${channel}`))
      .then(() => subscriber.next(), fail);
    return () => {
      // A server that does not answer would keep the process alive.
      setTimeout(() => client.connection.stream.destroy(), CLEAN_UP_TIMEOUT).unref();
      listening.then(() => client.end()).catch(noop);
    };
  });
}
