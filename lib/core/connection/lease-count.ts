import type { TransactionAdapter } from '../adapter/adapter';
import { ConditionVariable } from '../timing/condition-variable';

let counts: WeakMap<TransactionAdapter, LeaseCount> | undefined;

/** How many of one adapter's connections are out or asked for, by whomever. Only a watched adapter has a count. */
export class LeaseCount {
  readonly #emptied = new ConditionVariable();
  #count = 0;

  static watch(adapter: TransactionAdapter): void {
    counts ??= new WeakMap();
    if (!counts.has(adapter)) counts.set(adapter, new LeaseCount());
  }

  static of(adapter: TransactionAdapter): LeaseCount | undefined {
    return counts?.get(adapter);
  }

  /** A promise to wait for, unless the count is 0. */
  pending(): Promise<void> | undefined {
    return this.#count > 0 ? this.#emptied.wait() : undefined;
  }

  add(): void {
    this.#count++;
  }

  /** `releasing` is for a connection that takes time to get back to its pool. */
  remove(releasing?: Promise<void>): void {
    if (releasing) void releasing.then(() => this.remove());
    else if (--this.#count === 0) this.#emptied.notify();
  }
}
