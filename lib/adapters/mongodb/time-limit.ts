import { MAX_DELAY } from '../../core/timing/deadline';
import { onAbort } from '../../core/timing/on-abort';

/** One of the adapter's own commands outlasted its time limit. */
export class NoAnswerError extends Error {
  override readonly name: string = 'NoAnswerError';

  constructor(ms: number) {
    super(`MongoDB did not answer within ${Math.round(ms)} ms. Check the server and the network.`);
  }
}

/**
 * Waits for `send` until `ms` have passed or `outer` aborts. Its signal then makes the driver leave the pool's
 * queue or close the socket. The rejection does not wait for that, since some of the driver's steps ignore it.
 */
export async function withTimeLimit<T>(
  ms: number,
  send: (signal: AbortSignal) => Promise<T>,
  outer?: AbortSignal,
): Promise<T> {
  outer?.throwIfAborted();
  const controller = new AbortController();
  const { signal } = controller;
  const stopped = new Promise<never>((_, reject) => onAbort(signal, () => reject(signal.reason as Error)));
  const timer = setTimeout(() => controller.abort(new NoAnswerError(ms)), Math.min(ms, MAX_DELAY));
  const stopListening = outer && onAbort(outer, () => controller.abort(outer.reason));
  try {
    return await Promise.race([send(signal), stopped]);
  } finally {
    clearTimeout(timer);
    stopListening?.();
  }
}
