import type { Observable } from 'rxjs';
import {
  type AdapterConnection,
  type CommitReply,
  statement,
  type TransactionAdapter,
} from '../../../../dist/index.js';

interface NoOpConnection extends AdapterConnection {
  query(): Promise<number>;
}

const COMMITTED: CommitReply = { outcome: 'committed' };

/** An adapter with a pool and no database, so that all the time is the library's. It counts what it is asked. */
export class NoOpAdapter implements TransactionAdapter<NoOpConnection> {
  readonly name = 'no-op';
  readonly isolationLevels = [];
  readonly capacity: { readonly pool: object; readonly size: number };
  readonly counts = { begins: 0, statements: 0, commits: 0 };
  mostWaiting = 0;
  #idle: number;
  readonly #waiting: ((connection: NoOpConnection) => void)[] = [];
  #served = 0;

  readonly #connection: NoOpConnection = {
    begin: async () => void this.counts.begins++,
    query: async () => ++this.counts.statements,
    commit: async () => (this.counts.commits++, COMMITTED),
    rollback: async () => {},
    release: () => this.#release(),
  };

  constructor(size: number) {
    this.#idle = size;
    this.capacity = { pool: this, size };
  }

  query(): Observable<number> {
    return statement(this, (connection) => connection.query());
  }

  connect(): Promise<NoOpConnection> {
    if (this.#idle > 0) {
      this.#idle--;
      return Promise.resolve(this.#connection);
    }
    return new Promise((resolve) => {
      this.mostWaiting = Math.max(this.mostWaiting, this.#waiting.push(resolve) - this.#served);
    });
  }

  // By index: shift() on a long array would add a quadratic cost that is not the library's.
  #release(): void {
    if (this.#served < this.#waiting.length) this.#waiting[this.#served++](this.#connection);
    else this.#idle++;
  }
}
