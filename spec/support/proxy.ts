import tls from 'node:tls';
import { startRelay } from './relay';
import { serverUrl } from './server';

const SSL_REQUEST = 80877103;
const CANCEL_REQUEST = 80877102;
/** A pre-shared key gives real TLS with no certificate to make or store. */
const KEY = Buffer.alloc(16, 1);
const PSK = { ciphers: 'PSK+HIGH', maxVersion: 'TLSv1.2' as const };

const is = (request: Buffer, code: number) => request.length >= 8 && request.readInt32BE(4) === code;

function acceptTls(client, relay) {
  client.once('data', (chunk) => {
    if (!is(chunk, SSL_REQUEST)) return client.destroy();
    client.write('S');
    tls.createServer({ ...PSK, pskCallback: () => KEY }, relay).emit('connection', client);
  });
}

/** A loopback proxy in front of PostgreSQL. With `secure`, it speaks TLS and nothing else to clients. */
export async function startProxy({ secure = false } = {}) {
  const url = new URL(serverUrl());
  const cancels = { seen: 0, toIgnore: 0 };
  const { address, on, requests } = await startRelay(`${url.hostname}:${url.port || 5432}`, {
    accept: secure ? acceptTls : undefined,
    ignores: (request) => is(request, CANCEL_REQUEST) && ++cancels.seen <= cancels.toIgnore,
  });

  url.host = address;
  const ssl = secure && {
    ...PSK,
    pskCallback: () => ({ psk: KEY, identity: 'spec' }),
    checkServerIdentity: () => undefined,
  };
  return { pool: { connectionString: url.href, ...(ssl && { ssl }) }, cancels, on, requests };
}
