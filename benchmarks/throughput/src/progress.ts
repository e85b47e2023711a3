const LOG_EVERY_MS = 5000;

/** One line on standard error that is rewritten in a terminal, and repeated now and then in a log. */
export class Progress {
  #count: { readonly steps: number; done: number };
  #stage = '';
  #loggedAt = -Infinity;

  constructor(steps: number) {
    this.#count = { steps, done: 0 };
  }

  /** For work that goes on beside other work: it has a stage of its own, and advances the same count. */
  branch(): Progress {
    const branch = new Progress(0);
    branch.#count = this.#count;
    return branch;
  }

  enter(stage: string): void {
    if (stage !== this.#stage) this.#loggedAt = -Infinity;
    this.#stage = stage;
  }

  advance(): void {
    this.#count.done++;
  }

  show(activity: string): void {
    const now = performance.now();
    const line = `[${this.#count.done}/${this.#count.steps}, ${Math.round(now / 1000)} s] ${this.#stage}: ${activity}`;
    if (process.stderr.isTTY) {
      this.clear();
      process.stderr.write(line.slice(0, (process.stderr.columns || 80) - 1));
    } else if (now - this.#loggedAt >= LOG_EVERY_MS) {
      this.#loggedAt = now;
      console.error(line);
    }
  }

  clear(): void {
    if (process.stderr.isTTY) process.stderr.write('\r\x1b[K');
  }
}
