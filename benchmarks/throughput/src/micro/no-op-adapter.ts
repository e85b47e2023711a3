import { statement } from '../../../dist/index.js';

const COMMITTED = { outcome: 'committed' };

/** An adapter with a pool and no database, so that all the time is the library's. It counts what it is asked. */
export class NoOpAdapter {
  name = 'no-op';
  isolationLevels = [];
  counts = { begins: 0, statements: 0, commits: 0 };
  mostWaiting = 0;
  #idle;
  #waiting = [];
  #served = 0;

  #connection = {
    begin: async () => void this.counts.begins++,
    query: async () => ++this.counts.statements,
    commit: async () => (this.counts.commits++, COMMITTED),
    rollback: async () => {},
    release: () => this.#release(),
  };

  constructor(size) {
    this.#idle = size;
    this.capacity = { pool: this, size };
  }

  query() {
    return statement(this, (connection) => connection.query());
  }

  connect() {
    if (this.#idle > 0) {
      this.#idle--;
      return Promise.resolve(this.#connection);
    }
    return new Promise((resolve) => {
      this.mostWaiting = Math.max(this.mostWaiting, this.#waiting.push(resolve) - this.#served);
    });
  }

  // By index: shift() on a long array would add a quadratic cost that is not the library's.
  #release() {
    if (this.#served < this.#waiting.length) this.#waiting[this.#served++](this.#connection);
    else this.#idle++;
  }
}
