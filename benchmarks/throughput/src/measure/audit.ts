import { WORKLOADS } from '../workloads/catalogue.mjs';

/** Holds the database's totals against what each contender says that it did. */
export class Audit {
  #ledger;
  #totals;

  constructor(ledger) {
    this.#ledger = ledger;
  }

  /** Runs `work`, which reports its `transactions`, and throws unless exactly that many left their mark. */
  async check(name, workload, work) {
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
    if (after.history > 0) await this.#ledger.clearHistory();
    this.#totals = { ...after, history: 0 };
    return report;
  }
}
