import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import { serverUrl } from './server';

/** `drop-reply` lets the request through and then cuts. `stall` swallows the request and all after it. */
type Fault = 'cut' | 'drop-reply' | 'stall';

const SSL_REQUEST = 80877103;
const CANCEL_REQUEST = 80877102;
/** A pre-shared key gives real TLS with no certificate to make or store. */
const KEY = Buffer.alloc(16, 1);
const PSK = { ciphers: 'PSK+HIGH', maxVersion: 'TLSv1.2' as const };

const closers: (() => Promise<unknown>)[] = [];

/** A loopback proxy in front of the server. With `secure`, it speaks TLS and nothing else to clients. */
export async function startProxy({ secure = false } = {}) {
  const target = new URL(serverUrl());
  const sockets = new Set<net.Socket>();
  const rules: { text: string; fault: Fault; hit: () => void }[] = [];
  const cancels = { seen: 0, toIgnore: 0 };

  function track(socket: net.Socket) {
    sockets.add(socket);
    return socket.on('error', () => socket.destroy()).on('close', () => sockets.delete(socket));
  }

  function relay(client: net.Socket) {
    const server = track(net.connect(Number(target.port || 5432), target.hostname).setNoDelay());
    let fault: Fault | undefined;
    client.on('close', () => server.destroy());
    server.on('close', () => client.end());
    server.on('data', (chunk) => (fault === 'drop-reply' ? client.destroy() : client.write(chunk)));
    client.on('data', (chunk) => {
      if (
        chunk.length >= 8 &&
        chunk.readInt32BE(4) === CANCEL_REQUEST &&
        ++cancels.seen <= cancels.toIgnore
      ) {
        client.end();
        return;
      }
      const index = rules.findIndex(({ text }) => chunk.includes(text));
      const [rule] = index < 0 ? [] : rules.splice(index, 1);
      fault ??= rule?.fault;
      rule?.hit();
      if (fault === 'cut') client.destroy();
      else if (fault !== 'stall') server.write(chunk);
    });
  }

  const secured = tls.createServer({ ...PSK, pskCallback: () => KEY }, (socket) => relay(track(socket)));
  const listener = net.createServer({ noDelay: true }, (client) => {
    track(client);
    if (!secure) return relay(client);
    client.once('data', (chunk) => {
      if (chunk.readInt32BE(4) !== SSL_REQUEST) return client.destroy();
      client.write('S');
      secured.emit('connection', client);
    });
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  closers.push(() => {
    for (const socket of sockets) socket.destroy();
    return once(listener.close(), 'close');
  });

  const url = new URL(target);
  url.host = `127.0.0.1:${(listener.address() as net.AddressInfo).port}`;
  const ssl = secure && {
    ...PSK,

    pskCallback: () => ({ psk: KEY, identity: 'spec' }),
    checkServerIdentity: () => undefined,
  };
  return {
    pool: { connectionString: url.href, ...(ssl && { ssl }) },
    cancels,
    /** Applies `fault` to the next request that holds `text`, and resolves at that moment. */
    on: (text: string, fault: Fault) => new Promise<void>((hit) => rules.push({ text, fault, hit })),
  };
}

export async function closeProxies() {
  await Promise.all(closers.splice(0).map((close) => close()));
}
