import { noop } from 'rxjs';
import { Context, runIn } from '../../core/context/context';
import type { JoinedDatabase } from '../orm/joined-database';
import type { Queryable } from './driver';

/** What one look at a connection's settings found. */
export interface Reading {
  /** A SET made one of them, which may be a listener's on the pool or the current transaction's. */
  readonly wasSet: boolean;
}

/** The settings that the pool's connections start with. They are read once, ahead of Sequelize's first statement. */
export class PoolSession<Facts extends Reading> {
  known: Facts | undefined;
  readonly #database: JoinedDatabase;
  readonly #look: (pool: Queryable) => Promise<Facts>;
  #isConfirming = false;

  constructor(database: JoinedDatabase, look: (pool: Queryable) => Promise<Facts>) {
    this.#database = database;
    this.#look = look;
  }

  /** Each caller reads in its own transaction until the settings are known, so that none waits for a connection. */
  async read(): Promise<Facts> {
    const facts = await this.#look(this.#database.pool as Queryable);
    if (!facts.wasSet || !this.#database.currentScope) return (this.known ??= facts);
    if (!this.#isConfirming) runIn(Context.EMPTY, () => this.#confirm()).catch(noop);
    return facts;
  }

  /** Reads on a connection that is in no transaction. After a failure, the next statement tries again. */
  async #confirm(): Promise<void> {
    this.#isConfirming = true;
    try {
      const facts = await this.#look(this.#database.profile.adapter.capacity?.pool as Queryable);
      this.known ??= facts;
    } finally {
      this.#isConfirming = false;
    }
  }
}
