import { type Failure, TransactionTimeoutError } from '../errors';
import type { ResolvedOptions } from '../options/options';
import { onAbort } from '../timing/on-abort';

/** A scope's `timeout` and `signal` options, and the signal that it gives to its own work. */
export class ScopeLimits {
  readonly #name: string | undefined;
  readonly #abort: (reason: unknown) => void;
  #timeout = Infinity;
  #deadline = Infinity;
  #timer: NodeJS.Timeout | undefined;
  #stopListening: (() => void) | undefined;
  #controller: AbortController | undefined;
  #aborted: Failure | undefined;

  constructor(
    { timeout = Infinity, signal }: ResolvedOptions,
    name: string | undefined,
    abort: (reason: unknown) => void,
  ) {
    this.#name = name;
    this.#abort = abort;
    this.startTimeout(timeout);
    this.#stopListening = signal && onAbort(signal, () => abort(signal.reason));
  }

  /** The signal is made on first use, since few transactions need it and an `AbortController` is costly. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#aborted) this.#controller.abort(this.#aborted.error);
    return this.#controller.signal;
  }

  /** Call it only for a scope that has no timeout yet. */
  startTimeout(timeout: number): void {
    if (timeout === Infinity) return;
    this.#timeout = timeout;
    this.#deadline = performance.now() + timeout;
    this.#timer = setTimeout(() => this.#expire(), timeout);
  }

  get isOverdue(): boolean {
    return this.#timer !== undefined && performance.now() > this.#deadline;
  }

  abortSignal(reason: unknown): void {
    this.#aborted = { error: reason };
    this.#controller?.abort(reason);
  }

  /**
   * Aborts the scope if its timeout has passed. Synchronous work can outlast the timeout before the timer can
   * fire.
   */
  check(): void {
    if (this.isOverdue) this.#expire();
  }

  clear(): void {
    clearTimeout(this.#timer);
    this.#stopListening?.();
    this.#timer = this.#stopListening = undefined;
  }

  #expire(): void {
    this.#abort(
      new TransactionTimeoutError(
        `The timeout of ${this.#timeout} ms passed before the work was done. Look for a slow ` +
          'statement, a lock or a source that never completes, or raise the timeout.',
        { transactionName: this.#name },
      ),
    );
  }
}
