import { Socket } from 'node:net';
import type { ConnectionHost } from '../../core/adapter/adapter';
import { IllegalTransactionStateError } from '../../core/errors';
import { unsupportedDriver } from '../../core/statement/connection-errors';
import { KEEP_ALIVE_DELAY } from '../sql/sql-connection';
import { missingFrom, type NativeConnection, STATUS } from './driver';
import { type ConnectionSettings, MysqlConnection } from './mysql-connection';

/** How many connections may be turned down if the pool has no limit. */
const MAX_DISCARDED = 100;

/** Takes a connection from the pool. `discarded` counts those that it has turned down. */
export function checkOut(
  settings: ConnectionSettings,
  host: ConnectionHost,
  discarded = 0,
): Promise<MysqlConnection> {
  const { pool } = settings;
  return new Promise((resolve, reject) => {
    const queue = pool._connectionQueue;
    const queued = queue?.length ?? 0;
    pool.getConnection((error, native) => {
      const missing = native && missingFrom(native);
      if (error || !native) {
        reject(error ?? new Error('The pool gave no connection.'));
      } else if (missing) {
        native.release();
        reject(unsupportedDriver('mysql2', missing));
      } else if (native._pool === null || (native.serverStatus ?? 0) & STATUS.inTransaction) {
        // The connection died on its way here, or other code released it in a transaction, which the
        // adapter's BEGIN would commit.
        native.destroy();
        if (discarded >= (pool.config.connectionLimit || MAX_DISCARDED)) reject(noUsableConnection());
        else resolve(checkOut(settings, host, discarded + 1));
      } else {
        keepAlive(native);
        resolve(new MysqlConnection(settings, native, host));
      }
    });

    // mysql2 has no way to take a request back. Left there, it would count against queueLimit.
    if (!queue?.get || !queue.removeOne || queue.length <= queued) return;
    const request = queue.get(queued);
    host.signal.addEventListener('abort', () => {
      for (let index = 0; index < queue.length; index++) {
        if (queue.get?.(index) !== request) continue;
        queue.removeOne?.(index);
        reject(new Error('The request left the queue of the pool.'));
        return;
      }
    });
  });
}

const keptAlive = new WeakSet<NativeConnection>();

/** mysql2 turns TCP keep-alive on, but leaves its delay to the system, where that is two hours. */
function keepAlive(native: NativeConnection): void {
  if (keptAlive.has(native)) return;
  keptAlive.add(native);
  const { enableKeepAlive, keepAliveInitialDelay } = native.config;
  // A pool can be given another kind of stream.
  if (enableKeepAlive && !keepAliveInitialDelay && native.stream instanceof Socket)
    native.stream.setKeepAlive(true, KEEP_ALIVE_DELAY);
}

function noUsableConnection(): Error {
  return new IllegalTransactionStateError(
    'Every connection that the pool gave was closed or in a transaction already, new ones too. Look for a ' +
      "'connection' listener or an init_connect that begins a transaction.",
  );
}
