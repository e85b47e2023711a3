import type { ConnectionHost } from '../adapter/adapter';
import { type DriverPool, STATUS } from './driver';
import { MysqlConnection } from './mysql-connection';

/** Takes a connection from the pool. */
export function checkOut(pool: DriverPool, host: ConnectionHost): Promise<MysqlConnection> {
  return new Promise((resolve, reject) => {
    const queue = pool._connectionQueue;
    const queued = queue.length;
    pool.getConnection((error, native) => {
      if (error || !native) {
        reject(error ?? new Error('The pool gave no connection.'));
      } else if (!native._pool || (native.serverStatus ?? 0) & STATUS.inTransaction) {
        // It died on its way here, or other code gave it back in a transaction, which our BEGIN would commit.
        native.destroy();
        resolve(checkOut(pool, host));
      } else {
        resolve(new MysqlConnection(native, host));
      }
    });

    // mysql2 has no way to take a request back. Left there, it would count against queueLimit.
    if (queue.length <= queued) return;
    const request = queue.get(queued);
    host.signal.addEventListener('abort', () => {
      for (let index = 0; index < queue.length; index++) {
        if (queue.get(index) !== request) continue;
        queue.removeOne(index);
        reject(new Error('The request left the queue of the pool.'));
        return;
      }
    });
  });
}
