import { intentOf } from '../../adapters/sql/intent';
import { ImplicitCommitError } from '../../core/errors';
import type { JoinedDatabase } from '../orm/joined-database';
import type { OrmTransaction } from '../orm/orm-transaction';
import type { Driver, Lease, Statement } from './driver';

const DDL = /^\s*(?:create|alter|drop|rename|truncate)\s(?!\s*(?:or\s+replace\s+)?temporary\b)/i;

/**
 * MySQL commits a transaction at its first DDL statement, and autocommits what follows. Sequelize's migrations count on
 * that, so one of its outermost transactions does the same in the open: it commits, and goes on outside any transaction.
 */
export class ImplicitCommit {
  readonly #database: JoinedDatabase;
  readonly #driver: Driver;
  readonly #transaction: OrmTransaction;
  /** The transaction's settings, such as `foreign_key_checks`. Absent once it has state that cannot be repeated. */
  #settings: Statement[] | undefined = [];
  #lease: Promise<Lease> | undefined;
  #hasHappened = false;

  constructor(database: JoinedDatabase, driver: Driver, transaction: OrmTransaction) {
    this.#database = database;
    this.#driver = driver;
    this.#transaction = transaction;
  }

  get hasStarted(): boolean {
    return this.#lease !== undefined;
  }

  /**
   * Sends `statement` if it is the first DDL or comes after it, and otherwise returns nothing. `outside` calls its
   * argument with no transaction.
   */
  intercept(statement: Statement, outside: <T>(action: () => T) => T): Promise<unknown> | undefined {
    if (!this.#lease && !this.#commitsAt(statement)) return undefined;
    return outside(async () => this.#driver.sendOn(await (this.#lease ??= this.#commit()), statement));
  }

  /** Gives the connection back. Throws if the commit failed. */
  async finish(): Promise<void> {
    (await this.#lease)?.release();
  }

  /** Gives the connection back, and throws if it is too late to roll back. */
  async refuseRollback(cause: unknown): Promise<void> {
    await this.finish().catch(() => undefined);
    if (!this.#hasHappened) return;
    throw new ImplicitCommitError(
      'A Sequelize transaction could not be rolled back, because MySQL commits at a DDL statement. The statements ' +
        'that succeeded stay written.',
      { cause },
    );
  }

  #commitsAt(statement: Statement): boolean {
    const { scope } = this.#transaction;
    if (!this.#settings || !scope.isOpen) return false;
    // Inside a savepoint or a service's scope, the statement is left to the adapter, which reports the commit.
    if (DDL.test(statement.sql)) return this.#database.currentScope === scope;
    const { isRepeatable, traits } = intentOf(statement.sql, this.#database.profile.grammar);
    if (isRepeatable) this.#settings.push(statement);
    else if (traits.has('session') || traits.has('lock')) this.#settings = undefined;
    return false;
  }

  async #commit(): Promise<Lease> {
    try {
      await this.#transaction.commit();
    } finally {
      this.#hasHappened = !this.#transaction.scope.isRolledBack;
    }
    if (!this.#hasHappened) this.#transaction.scope.requireAcceptingScope();
    const lease = await this.#driver.lease();
    try {
      for (const setting of this.#settings ?? []) await this.#driver.sendOn(lease, setting);
      return lease;
    } catch (error) {
      lease.destroy?.();
      throw error;
    }
  }
}
