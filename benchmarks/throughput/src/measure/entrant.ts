import type { Contender } from '../contenders/contender.js';
import type { Database } from '../databases/database.js';
import { Child } from '../processes/child.js';
import type { ContenderMethods, ProfiledTurn, Turn, TurnRequest } from '../processes/contender.js';
import type { WorkloadId } from '../workloads/catalogue.js';
import type { Audit, WorkReport } from './audit.js';

/** A contender's process, as the harness sees it. All its work is audited. */
export class Entrant {
  readonly contender: Contender;
  readonly #child: Child<ContenderMethods>;
  readonly #name: string;
  readonly #accounts: number;
  readonly #audit: Audit;

  constructor(contender: Contender, database: Database, audit: Audit) {
    this.contender = contender;
    this.#name = `${contender.label} on ${database.title}`;
    this.#accounts = database.accounts;
    this.#audit = audit;
    this.#child = new Child(this.#name, new URL('../processes/contender.js', import.meta.url));
  }

  /** Replaces its pool with one on `url`. */
  async open(url: string): Promise<void> {
    const { kind, module, opener, options, setUp } = this.contender;
    await setUp?.(url);
    const request = { kind, module, opener, options, url, accounts: this.#accounts };
    // All contenders load their libraries at once, which takes long on a busy machine.
    return this.#child.call('open', request, { timeout: 300_000 });
  }

  turn({ workload, concurrency, seconds }: TurnRequest): Promise<Turn> {
    const timeout = 60_000 + seconds * 1000;
    return this.#audited(workload, () =>
      this.#child.call('turn', { workload, concurrency, seconds }, { timeout }),
    );
  }

  profile({ workload, concurrency, seconds }: TurnRequest): Promise<ProfiledTurn> {
    return this.#audited(workload, () => this.#child.call('profile', { workload, concurrency, seconds }));
  }

  once(workload: WorkloadId): Promise<WorkReport> {
    return this.#audited(workload, () => this.#child.call('once', { workload }));
  }

  /** A contender that autocommits would be fast, and would get every total right until something fails. */
  proveRollback(): Promise<WorkReport> {
    return this.#audited('transfer', () => this.#child.call('failHalfway'));
  }

  stop(): Promise<void> {
    return this.#child.stop();
  }

  #audited<Report extends WorkReport>(workload: WorkloadId, call: () => Promise<Report>): Promise<Report> {
    return this.#audit.check(this.#name, workload, call);
  }
}
