import type { IncomingMessage } from 'node:http';

const signals = new WeakMap<object, AbortSignal>();

/** Aborts when the client has left. The request's own 'close' is no guide: it also follows the body. */
export function disconnectSignal({ socket }: IncomingMessage): AbortSignal {
  if (socket.destroyed) return AbortSignal.abort();
  const known = signals.get(socket);
  if (known) return known;
  const closed = new AbortController();
  socket.once('close', () => closed.abort());
  signals.set(socket, closed.signal);
  return closed.signal;
}
