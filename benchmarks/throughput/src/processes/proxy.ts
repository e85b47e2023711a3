/** A loopback proxy that holds back what clients send, and counts round trips. */
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { serve } from './child.js';
import { DelayLine } from './delay-line.js';

interface ListenRequest {
  readonly serverPort: number;
  readonly delayMs: number;
  /** Whether the server sends its own address, which the proxy must then replace. */
  readonly namesItself: boolean;
}

export type ProxyMethods = typeof methods;

const HOST = '127.0.0.1';

let line: DelayLine;
let roundTrips = 0;

const methods = {
  async listen({ serverPort, delayMs, namesItself }: ListenRequest): Promise<number> {
    line ??= new DelayLine(delayMs);
    const proxy = createServer({ noDelay: true }, (client) => relay(client, serverPort, namesItself));
    await once(proxy.listen(0, HOST), 'listening');
    return (proxy.address() as AddressInfo).port;
  },
  roundTrips: () => roundTrips,
  meanHoldMs: () => line.meanHoldMs,
};
serve(methods);

/** A round trip starts when a client speaks after the server has. Writes sent without waiting share one. */
function relay(client: Socket, port: number, namesItself: boolean): void {
  const server = connect({ host: HOST, port, noDelay: true });
  const proxyPort = client.localPort!;
  let serverSpokeLast = true;

  client.on('data', (chunk) => {
    if (serverSpokeLast) roundTrips++;
    serverSpokeLast = false;
    line.hold(() => server.write(chunk));
  });
  server.on('data', (chunk) => {
    serverSpokeLast = true;
    client.write(namesItself ? readdress(chunk, port, proxyPort) : chunk);
  });
  client.on('close', () => line.hold(() => server.end()));
  server.on('close', () => client.end());
  client.on('error', () => server.destroy());
  server.on('error', () => client.destroy());
}

/** A replica set tells the driver its members' addresses, by which the driver would go around the proxy. */
function readdress(chunk: Buffer, serverPort: number, proxyPort: number): Buffer {
  const [from, to] = [`${HOST}:${serverPort}`, `${HOST}:${proxyPort}`];
  if (from.length !== to.length)
    throw new Error(`The proxy's address ${to} does not fit in place of ${from}.`);
  for (let at = chunk.indexOf(from); at >= 0; at = chunk.indexOf(from, at + 1)) chunk.write(to, at);
  return chunk;
}
