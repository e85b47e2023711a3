/** Query objects, cursors and streams, which pg calls submittables: they write their own messages. */
import { AsyncResource } from 'node:async_hooks';
import { Readable, Stream, Writable } from 'node:stream';
import type { OpenStream } from '../../core/statement/stream-watch';
import { callbackIn } from '../sql/driver-callback';
import { isUntouched, suppressUnhandledError } from '../sql/loan';
import { CursorExchange } from './cursor-exchange';
import type { Submittable, WireConnection } from './driver';

export function isSubmittable(value: unknown): value is Submittable {
  return typeof (value as Partial<Submittable> | null | undefined)?.submit === 'function';
}

/**
 * Finds the callback as pg does, and binds it and the events to the caller's context instead of the socket's.
 */
export function bindToCaller(submittable: Submittable, rest: readonly unknown[]): void {
  const callback = submittable.callback ?? callbackIn(rest);
  if (callback) submittable.callback = AsyncResource.bind(callback);
  for (const emitter of [submittable, submittable.cursor]) {
    if (emitter?.emit) emitter.emit = AsyncResource.bind(emitter.emit, undefined, emitter);
  }
}

/** Ends a query object, a COPY stream or a cursor's exchange that pg will not finish. */
export function failSubmittable(submittable: Submittable, error: unknown, wire?: WireConnection): void {
  suppressErrorOf(submittable);
  if (submittable instanceof Writable || submittable instanceof Readable) submittable.destroy(error as Error);
  if (!(submittable instanceof Readable)) submittable.handleError?.(error, wire);
}

/** Keeps the stream of a submittable, if it has one, from ending the process when the library fails it. */
export function suppressErrorOf(submittable: Submittable): void {
  if (submittable instanceof CursorExchange) submittable.proxy.suppressStreamError();
  else if (submittable instanceof Stream) suppressUnhandledError(submittable);
}

/** Whether a stream's user has destroyed it, has yet to read it, or is using it. */
export function usageOf(submittable: Submittable): 'abandoned' | 'untouched' | 'in use' {
  if (!(submittable instanceof Readable)) return 'in use';
  if (submittable.destroyed) return 'abandoned';
  return isUntouched(submittable) ? 'untouched' : 'in use';
}

/** How to tell that the submittable which has the connection is waiting for its user. */
export function progressOf(
  submittable: Submittable,
  { stream }: WireConnection,
): Pick<OpenStream, 'progress' | 'waitsForUser'> {
  return {
    progress: () => stream.bytesRead + stream.bytesWritten + stream.readableLength,
    waitsForUser() {
      if (submittable instanceof CursorExchange) return submittable.isIdle;
      // COPY FROM has nothing to send, or COPY TO has stopped taking what the server sends.
      if (!(submittable instanceof Writable)) return stream.readableLength > 0;
      return !submittable.writableEnded && !submittable.destroyed && submittable.writableLength === 0;
    },
  };
}
