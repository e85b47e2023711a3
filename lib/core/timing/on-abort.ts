const listenersOf = new WeakMap<AbortSignal, Set<() => void>>();

/**
 * Calls `listener` when `signal` aborts, and returns a function that removes it. A signal gets one real
 * listener, since Node.js warns of a leak when more than ten transactions share a shutdown signal.
 */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  const listeners = listenersOf.get(signal) ?? new Set();
  listenersOf.set(signal, listeners.add(listener));
  // Adding the same function again changes nothing.
  signal.addEventListener('abort', dispatch);
  return () => {
    listeners.delete(listener);
    if (listeners.size === 0) signal.removeEventListener('abort', dispatch);
  };
}

function dispatch(this: AbortSignal): void {
  for (const listener of listenersOf.get(this) ?? []) listener();
}
