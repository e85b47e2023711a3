import type { ConnectionHost } from '../adapter/adapter';
import type { Client, DriverPool } from './driver';
import { PgConnection } from './pg-connection';
import { Tap } from './tap';

/** Takes a connection from the pool. */
export function checkOut(pool: DriverPool, host: ConnectionHost): Promise<PgConnection> {
  return new Promise((resolve, reject) => {
    const queued = pool._pendingQueue?.length ?? 0;
    // A callback rather than a promise: until our listener is on, an error of the client would be thrown.
    pool.connect((error, pooled) => {
      const client = pooled as Client | undefined;
      if (error || !client) {
        reject(error ?? new Error('The pool gave no client.'));
      } else if (!(client.connection as unknown)) {
        client.release();
        reject(new TypeError("PgAdapter needs pg's JavaScript client. Use pg.Pool, not pg.native.Pool."));
      } else if (Tap.on(client).status !== 'I') {
        // Other code gave it back in the middle of a transaction, which our COMMIT would commit.
        client.release(true);
        resolve(checkOut(pool, host));
      } else {
        resolve(new PgConnection(pool, client, Tap.on(client), host));
      }
    });

    // pg has no way to take a request back. Left there, it would sit in the queue until a client is free.
    const request = pool._pendingQueue?.[queued];
    if (request === undefined || pool.waitingCount <= pool.idleCount) return;
    host.signal.addEventListener('abort', () => {
      const index = pool._pendingQueue?.indexOf(request) ?? -1;
      if (index < 0) return;
      pool._pendingQueue?.splice(index, 1);
      reject(new Error('The request left the queue of the pool.'));
    });
  });
}
