import { once } from 'node:events';
import net from 'node:net';
import { afterSpec } from './clean-up';

/**
 * `cut` and `stall` strike before the server has the request. `drop-reply` and `stall-reply` let it through,
 * and strike when the server answers. A stalled connection stays open and carries nothing more.
 */
export const FAULTS = ['cut', 'drop-reply', 'stall', 'stall-reply'] as const;
export type Fault = (typeof FAULTS)[number];

/** Listens on a free loopback port until the spec is over. */
export async function listen(onClient: (client: net.Socket, track: Track) => void) {
  const sockets = new Set<net.Socket>();
  const track: Track = (socket) => {
    sockets.add(socket);
    return socket.on('error', () => socket.destroy()).on('close', () => sockets.delete(socket));
  };
  const listener = net.createServer({ noDelay: true }, (client) => onClient(track(client), track));
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  afterSpec('proxies', () => {
    for (const socket of sockets) socket.destroy();
    return once(listener.close(), 'close');
  });
  return `127.0.0.1:${(listener.address() as net.AddressInfo).port}`;
}

type Track = (socket: net.Socket) => net.Socket;

/** Opens the server's side for `client`. Each side's end closes the other. */
export function dial(address: string, client: net.Socket, track: Track) {
  const { hostname, port } = new URL(`tcp://${address}`);
  const server = track(net.connect(Number(port), hostname).setNoDelay());
  client.on('close', () => server.destroy());
  return server.on('close', () => client.end());
}

interface Hooks {
  /** Takes the socket first, and passes on the one to relay. */
  accept?(client: net.Socket, relay: (client: net.Socket) => void): void;
  /** Whether to hang up on a request instead of passing it on. */
  ignores?(request: Buffer): boolean;
  /** Whether the server can send this before it has run the request, so that it is not yet the reply. */
  isInterim?(reply: Buffer): boolean;
}

/** A loopback TCP proxy that knows no protocol: it finds a request by a text in its bytes. */
export async function startRelay(target: string, { accept, ignores, isInterim }: Hooks = {}) {
  const rules: { text: string; fault: Fault; hit: () => void }[] = [];

  const holds: { text: string; hit: (letGo: () => void) => void }[] = [];
  let requests = 0;

  function relay(client: net.Socket, track: Track) {
    const server = dial(target, client, track);
    let struck: (typeof rules)[number] | undefined;
    server.on('data', (chunk) => {
      if (!struck || isInterim?.(chunk)) return client.write(chunk);
      if (struck.fault === 'drop-reply') client.destroy();
      struck.hit();
    });
    client.on('data', (chunk) => {
      requests++;
      if (struck) return;
      if (ignores?.(chunk)) return client.end();
      if (holds[0] && chunk.includes(holds[0].text)) return holds.shift().hit(() => server.write(chunk));
      const index = rules.findIndex(({ text }) => chunk.includes(text));
      [struck] = index < 0 ? [] : rules.splice(index, 1);
      if (!struck || struck.fault.endsWith('reply')) return server.write(chunk);
      if (struck.fault === 'cut') client.destroy();
      struck.hit();
    });
  }

  const address = await listen((client, track) =>
    accept ? accept(client, (inner) => relay(track(inner), track)) : relay(client, track),
  );
  return {
    address,
    /** How many times bytes have come from clients. */
    requests: () => requests,
    /** Keeps the next request that holds `text`, and resolves with a function that passes it on. */
    hold: (text: string) => new Promise<() => void>((hit) => holds.push({ text, hit })),
    /** Applies `fault` to the next request that holds `text`, and resolves when it has struck. */
    on: (text: string, fault: Fault) => new Promise<void>((hit) => rules.push({ text, fault, hit })),
  };
}
