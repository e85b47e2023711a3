import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { ExecutionContext } from '@nestjs/common';
import { noop } from 'rxjs';
import { onAbort } from '../../core/timing/on-abort';

/** Express extends Node's request and response, and Fastify wraps them. */
type MaybeWrapped<T> = T & { readonly raw?: T };

/** One listener for each socket, however many requests it carries. */
const closeSignals = new WeakMap<object, AbortSignal>();

/** One HTTP request and its response, on Express or Fastify. */
export class HttpExchange {
  readonly #request: IncomingMessage;
  readonly #response: ServerResponse;

  constructor(context: ExecutionContext) {
    const http = context.switchToHttp();
    const request = http.getRequest<MaybeWrapped<IncomingMessage>>();
    const response = http.getResponse<MaybeWrapped<ServerResponse>>();
    // Middleware may keep the body's bytes in an Express request's `raw`, so the response decides.
    this.#request = (response.raw && request.raw) ?? request;
    this.#response = response.raw ?? response;
  }

  /** Whether the status that was sent is a success or a failure. `undefined` until the headers are sent. */
  get sentStatus(): 'success' | 'failure' | undefined {
    if (!this.#response.headersSent) return undefined;
    return this.#response.statusCode < 400 ? 'success' : 'failure';
  }

  /**
   * Calls `listener` when the client disconnects without a complete, successful response, or at once if it
   * has done so already.
   * Returns a function that removes it.
   *
   * It watches the socket, because a request also closes when its body has been read, and a pipelined
   * response does not close while it waits for its turn. Under HTTP/2 the socket stands for the stream.
   */
  onClientDisconnect(listener: () => void): () => void {
    const socket = this.#request.socket as Partial<Socket> | null | undefined;
    const onClose = (): void => {
      if (this.sentStatus !== 'success' || !this.#response.writableEnded) listener();
    };
    if (socket?.destroyed) onClose();
    // Serverless adapters make requests up, with no real socket.
    else if (socket?.once) return onAbort(closeSignalOf(socket as Socket), onClose);
    return noop;
  }

  /** Breaks off a response that is under way. Nest would end it as if it were complete. */
  abortResponse(): void {
    if (!this.sentStatus || this.#response.writableEnded) return;
    this.#response.destroy();
    // Fastify takes a response that has not ended for unsent, and crashes on writing its head again.
    this.#response.end();
  }
}

function closeSignalOf(socket: Socket): AbortSignal {
  const known = closeSignals.get(socket);
  if (known) return known;
  const closing = new AbortController();
  socket.once('close', () => closing.abort());
  closeSignals.set(socket, closing.signal);
  return closing.signal;
}
