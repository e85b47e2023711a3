import { diag } from '@opentelemetry/api';
import { firstValueFrom, type Observable, Subject, takeUntil } from 'rxjs';
import { Context, runIn } from '../../core/context/context';
import { finishesWithin } from '../../core/timing/deadline';

/** Reads something from a database for the SDK's collections, with at most one read under way. */
export class GaugeSource<Reading> {
  /** How messages refer to it. */
  readonly label: string;
  readonly #read: () => Observable<Reading>;
  readonly #timeout: number;
  readonly #stopped = new Subject<void>();
  /** The answer to every collection that comes before the read has ended. An overdue read has answered with nothing. */
  #answer: Promise<Reading | undefined> | undefined;

  constructor(label: string, read: () => Observable<Reading>, timeout: number) {
    this.label = label;
    this.#read = read;
    this.#timeout = timeout;
  }

  /** Resolves within the timeout, and with `undefined` if the read fails or takes longer. */
  read(): Promise<Reading | undefined> {
    // A collection can be started from anywhere, as by forceFlush() in a transaction.
    return (this.#answer ??= runIn(Context.EMPTY, () => this.#start()));
  }

  stop(): void {
    this.#stopped.next();
  }

  async #start(): Promise<Reading | undefined> {
    const reading = this.#subscribe().finally(() => (this.#answer = undefined));
    try {
      if (await finishesWithin(this.#timeout, reading)) return await reading;
      diag.warn(`rxjs-transactional could not read ${this.label} within ${this.#timeout} ms.`);
    } catch (error) {
      diag.warn(`rxjs-transactional could not read ${this.label}.`, error);
    }
    return undefined;
  }

  async #subscribe(): Promise<Reading | undefined> {
    return firstValueFrom(this.#read().pipe(takeUntil(this.#stopped)), { defaultValue: undefined });
  }
}
