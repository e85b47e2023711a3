import type { Ledger } from '../databases/database.js';
import { type Totals, type WorkloadId, WORKLOADS } from '../workloads/catalogue.js';

/** What a contender says that it did. */
export interface WorkReport {
  readonly transactions: number;
}

/** Holds the database's totals against what each contender says that it did. */
export class Audit {
  readonly #ledger: Ledger;
  #totals?: Totals;

  constructor(ledger: Ledger) {
    this.#ledger = ledger;
  }

  /** Runs `work`, which reports its `transactions`, and throws unless exactly that many left their mark. */
  async check<Report extends WorkReport>(
    name: string,
    workload: WorkloadId,
    work: () => Promise<Report>,
  ): Promise<Report> {
    const before = this.#totals ?? (await this.#ledger.totals());
    const report = await work();
    const after = await this.#ledger.totals();

    const faults = Object.keys(after).flatMap((total) => {
      const expected = (WORKLOADS[workload].effect[total] ?? 0) * report.transactions;
      const found = after[total] - before[total];
      return found === expected ? [] : `${total} changed by ${found} instead of ${expected}`;
    });
    if (faults.length > 0) {
      throw new Error(`${name} reported ${report.transactions} × ${workload}, but ${faults.join(' and ')}.`);
    }

    // Every turn starts on an empty history, however much the last one wrote.
    if (after.history > 0) await this.#ledger.clearHistory!();
    this.#totals = { ...after, history: 0 };
    return report;
  }
}
