import { isMainThread, parentPort, Worker } from 'node:worker_threads';

/**
 * Runs callbacks in order, each a fixed time after it came. Node's timers round to milliseconds and spinning
 * would take a core from the contenders, so a thread sleeps for the exact time and then rings.
 */
export class DelayLine {
  readonly #delayMs: number;
  readonly #alarm = new Worker(new URL(import.meta.url));
  readonly #queue: { readonly since: number; readonly callback: () => void }[] = [];
  #released = 0;
  #heldMs = 0;

  constructor(delayMs: number) {
    this.#delayMs = delayMs;
    this.#alarm.on('message', () => this.#release());
  }

  get meanHoldMs(): number {
    return this.#heldMs / this.#released;
  }

  hold(callback: () => void): void {
    if (this.#queue.push({ since: performance.now(), callback }) === 1)
      this.#alarm.postMessage(this.#delayMs);
  }

  #release(): void {
    while (this.#queue.length > 0) {
      const heldMs = performance.now() - this.#queue[0].since;
      if (heldMs < this.#delayMs) return this.#alarm.postMessage(this.#delayMs - heldMs);
      this.#released++;
      this.#heldMs += heldMs;
      this.#queue.shift()!.callback();
    }
  }
}

if (!isMainThread) {
  const neverNotified = new Int32Array(new SharedArrayBuffer(4));
  parentPort!.on('message', (ms: number) => parentPort!.postMessage(Atomics.wait(neverNotified, 0, 0, ms)));
}
