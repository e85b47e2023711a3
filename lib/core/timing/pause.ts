import type { Subscription } from 'rxjs';
import { MAX_DELAY } from './deadline';
import { onAbort } from './on-abort';

/** Resolves after `ms`, or sooner if `owner` is unsubscribed or `signal` aborts. */
export function pause(ms: number, owner: Subscription, signal: AbortSignal | undefined): Promise<void> {
  return new Promise((resolve) => {
    const end = (): void => {
      clearTimeout(timer);
      stopListening?.();
      owner.remove(end);
      resolve();
    };
    const timer = setTimeout(end, Math.min(ms, MAX_DELAY));
    const stopListening = signal && onAbort(signal, end);
    owner.add(end);
  });
}
