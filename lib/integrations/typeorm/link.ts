import type { DataSource } from 'typeorm';
import { goesToTestTransaction } from '../../adapters/stand-in/in-test-transaction';
import type { Scope } from '../../core/transaction/scope';
import { isolationOf } from '../orm/isolation';
import type { JoinedDatabase, OrmTransactionOptions } from '../orm/joined-database';
import type { Runner } from './internals';
import { TransactionEvents } from './transaction-events';

/** The tie between one DataSource and the manager that it has joined. */
export class Link {
  readonly dataSource: DataSource;
  /** A later `joinTypeOrm()` replaces it. */
  database: JoinedDatabase;
  readonly #events = new WeakMap<Scope, TransactionEvents>();

  constructor(dataSource: DataSource, database: JoinedDatabase) {
    this.dataSource = dataSource;
    this.database = database;
  }

  get hasSubscribers(): boolean {
    return this.dataSource.subscribers.length > 0;
  }

  /** Whether the caller's statements can see rows that are not committed. */
  get seesUncommitted(): boolean {
    return this.database.currentScope !== undefined || goesToTestTransaction(this.database.profile.adapter);
  }

  /**
   * The events of the caller's real transaction, if there is one and the DataSource has subscribers. If `beginner`
   * has just begun it, that runner is the one in its events.
   */
  currentEvents(beginner?: Runner): TransactionEvents | undefined {
    const owner = this.hasSubscribers ? this.database.currentScope?.owner : undefined;
    if (!owner) return undefined;
    if (!this.#events.has(owner) && owner.acceptingScope)
      this.#events.set(owner, new TransactionEvents(this.dataSource, owner, beginner));
    return this.#events.get(owner);
  }

  /** Announces the start of the caller's transaction, if that is due. Gives a promise if the caller must wait. */
  announceStart(): Promise<void> | undefined {
    return this.currentEvents()?.start(this.database.currentScope);
  }

  /** As in TypeORM, the DataSource's `isolationLevel` does not apply where a runner nests its transactions. */
  optionsFor(level: string | undefined, isNestedOnRunner: boolean): OrmTransactionOptions {
    const { isolationLevel } = this.dataSource.options as { readonly isolationLevel?: string };
    const isolation = isolationOf(level ?? (isNestedOnRunner ? undefined : isolationLevel));
    return isolation ? { isolation } : {};
  }
}
