import { CLEAN_UP_TIMEOUT } from '../../core/timing/deadline';
import type { Client, DriverPool } from './driver';

/**
 * Sends PostgreSQL's CancelRequest on a socket of its own, which needs no login and no pool slot.
 * The server closes that socket once it has signalled the backend, so no later statement can be hit.
 */
export function sendCancelRequest(pool: DriverPool, target: Client): Promise<void> {
  return new Promise((resolve, reject) => {
    // A client that never connects gives a socket with the pool's TLS and stream settings.
    const wire = new pool.Client(pool.options).connection;
    const fail = (error: Error): void => {
      reject(error);
      wire.stream.destroy();
    };
    const timer = setTimeout(() => fail(new Error('The cancel request got no answer.')), CLEAN_UP_TIMEOUT);
    let isSent = false;
    const send = (): void => {
      isSent = true;
      wire.cancel(target.processID, target.secretKey);
    };

    wire.on('connect', () => {
      if (!wire.ssl) send();
      else if (wire.sslNegotiation !== 'direct') wire.requestSsl();
    });
    wire.on('sslconnect', send);
    wire.on('error', fail);
    wire.on('end', () => {
      clearTimeout(timer);
      if (isSent) resolve();
      else reject(new Error('The server closed the socket before the cancel request was sent.'));
    });

    if (target.host.startsWith('/')) wire.connect(`${target.host}/.s.PGSQL.${target.port}`);
    else wire.connect(target.port, target.host);
  });
}
