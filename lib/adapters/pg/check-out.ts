import { noop } from 'rxjs';
import type { ConnectionHost } from '../../core/adapter/adapter';
import { markIfSocketError } from '../../core/classification/lost-connections';
import { unsupportedDriver } from '../../core/statement/connection-errors';
import { KEEP_ALIVE_DELAY } from '../sql/sql-connection';
import { type Client, type DriverPool, missingFromClient, missingFromWire } from './driver';
import { type ConnectionSettings, PgConnection } from './pg-connection';
import { alreadyInTransaction } from './pg-errors';
import { ClientInterceptor } from './client-interceptor';

/** Takes a connection from the pool. `discarded` counts those that it has turned down. */
export function checkOut(
  settings: ConnectionSettings,
  host: ConnectionHost,
  discarded = 0,
): Promise<PgConnection> {
  const { pool } = settings;
  return new Promise((resolve, reject) => {
    const queued = pool._pendingQueue?.length ?? 0;
    const hasIdle = pool.waitingCount < pool.idleCount;
    let isAnswered = false;
    // This uses a callback and not a promise, because the client would throw an error that came before the
    // adapter listens.
    pool.connect((error, pooled) => {
      const client = pooled as Client | undefined;
      isAnswered = true;
      if (error || !client) {
        reject(markIfSocketError(error) ?? new Error('The pool gave no client.'));
      } else if (!ClientInterceptor.isChecked(client)) {
        resolve(checkDriver(pool, client).then(() => accept(settings, client, host, discarded)));
      } else {
        resolve(accept(settings, client, host, discarded));
      }
    });
    if (hasIdle) return;

    const request = pool._pendingQueue?.[queued];
    host.signal.addEventListener('abort', () => {
      if (isAnswered) return;
      limitHandshakes(settings);
      // pg has no way to take a request back. Left there, it would sit in the queue until a client is free.
      const index = pool._pendingQueue?.indexOf(request) ?? -1;
      if (index < 0) return;
      pool._pendingQueue?.splice(index, 1);
      reject(new Error('The request left the queue of the pool.'));
    });
  });
}

function accept(
  settings: ConnectionSettings,
  client: Client,
  host: ConnectionHost,
  discarded: number,
): PgConnection | Promise<PgConnection> {
  const interceptor = ClientInterceptor.on(client);
  if (interceptor.status === 'I') return new PgConnection(settings, client, interceptor, host);
  // Other code released this client in the middle of a transaction, which the adapter's COMMIT would commit.
  client.release(true);
  // By now the pool has given a new client too, so every client starts in a transaction.
  if (discarded >= settings.pool.options.max) return Promise.reject(alreadyInTransaction());
  return checkOut(settings, host, discarded + 1);
}

/** Looks for pg's private members on a client that the adapter has not had before. */
async function checkDriver(pool: DriverPool, client: Client): Promise<void> {
  if (!(client.connection as unknown)) {
    client.release();
    throw new TypeError("PgAdapter needs pg's JavaScript client. Use pg.Pool, not pg.native.Pool.");
  }
  let missing = missingFromWire(client.connection);
  const interceptor = missing ? undefined : ClientInterceptor.on(client);
  // pg hands a new client over before it has finished with the server's greeting.
  client.on('error', noop);
  await Promise.resolve();
  client.off('error', noop);
  missing ??= missingFromClient(client);
  if (missing || !interceptor) {
    client.release(true);
    throw unsupportedDriver('pg', missing ?? '');
  }
  interceptor.isChecked = true;
  if (pool.options.keepAlive === undefined) client.connection.stream.setKeepAlive?.(true, KEEP_ALIVE_DELAY);
}

const limited = new WeakSet<Client>();

/**
 * Limits the time that a client may take to connect, unless the pool has its own limit. Otherwise a server
 * that accepts a socket and never answers would keep a pool slot for ever.
 */
function limitHandshakes({ pool, replyTimeout }: ConnectionSettings): void {
  if (pool.options.connectionTimeoutMillis) return;
  for (const client of pool._clients ?? []) {
    if (!client._connecting || limited.has(client)) continue;
    limited.add(client);
    const giveUp = (): void => {
      if (client._connecting) client.connection.stream.destroy();
    };
    setTimeout(giveUp, replyTimeout).unref();
  }
}
