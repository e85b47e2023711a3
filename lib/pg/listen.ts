import { noop, Observable } from 'rxjs';
import { CLEAN_UP_TIMEOUT } from '../timing/deadline';
import type { DriverPool } from './driver';

/**
 * Listens on a connection of its own, made with the pool's settings, so that it takes no slot of the pool. It emits
 * once it is listening and at each notification, and errors when the connection is lost. `channel` is a safe identifier.
 */
export function listen(pool: DriverPool, channel: string): Observable<void> {
  return new Observable((subscriber) => {
    const client = new pool.Client(pool.options);
    const fail = (error: unknown): void => subscriber.error(error);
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
