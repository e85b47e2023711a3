import { Child } from '../processes/child.mjs';

/** A contender's process, as the harness sees it. All its work is audited. */
export class Entrant {
  #child;
  #name;
  #accounts;
  #audit;

  constructor(contender, database, audit) {
    this.contender = contender;
    this.#name = `${contender.label} on ${database.title}`;
    this.#accounts = database.accounts;
    this.#audit = audit;
    this.#child = new Child(this.#name, new URL('../processes/contender.mjs', import.meta.url));
  }

  /** Replaces its pool with one on `url`. */
  open(url) {
    const { module, options } = this.contender;
    return this.#child.call('open', { module, options, url, accounts: this.#accounts });
  }

  turn({ workload, concurrency, seconds }) {
    return this.#audited('turn', { workload, concurrency, seconds }, { timeout: 60_000 + seconds * 1000 });
  }

  once(workload) {
    return this.#audited('once', { workload });
  }

  /** A contender that autocommits would be fast, and would get every total right until something fails. */
  proveRollback() {
    return this.#audited('failHalfway', { workload: 'transfer' });
  }

  stop() {
    return this.#child.stop();
  }

  #audited(method, request, options) {
    return this.#audit.check(this.#name, request.workload, () => this.#child.call(method, request, options));
  }
}
