import type { TransactionTrouble } from '../../core/adapter/adapter';
import type { Failure } from '../../core/errors';
import type { SavepointAction } from '../../adapters/sql/commands';
import type { SharedConnection } from './shared-connection';

const PROBE = 'rxtx_test_probe';

let stacks = 0;

/**
 * The savepoints of one `SavepointConnection`. The first stands for its transaction or its autocommit
 * statement.
 */
export class SavepointStack {
  /** The failed state that `removeUnneeded` cleared on the server. It is remembered here until a rollback. */
  failure: TransactionTrouble | undefined;
  readonly #shared: SharedConnection;
  /**
   * Keeps the names apart, because each transaction numbers its savepoints from 1 and several can be open.
   */
  readonly #prefix = `rxtx_test_${++stacks}`;
  readonly #names = [this.#prefix];
  /** How many of `#names` the server has. */
  #createdCount = 0;
  #isReadOnly = false;

  constructor(shared: SharedConnection) {
    this.#shared = shared;
  }

  get mayHoldWrites(): boolean {
    return this.#createdCount > 0;
  }

  /** Creates the savepoints that the server lacks. */
  async createMissing(): Promise<void> {
    const shared = this.#shared;
    for (const name of this.#names.slice(this.#createdCount)) {
      await this.#send('create', name);
      if (this.#createdCount++ === 0 && this.#isReadOnly) await this.forbidWrites();
    }
    // A deferred command would be sent with the next statement, and cancelling that statement could hit the
    // command, which loses the connection.
    await shared.send((real) => real.flush?.());
    if (this.failure && shared.dialect.failTransaction) await shared.send(shared.dialect.failTransaction);
  }

  /**
   * Removes from the server the savepoints that protect no writes, so that the next transaction is neither
   * restricted by them nor rolled back with them. `createMissing` puts them back.
   */
  async removeUnneeded(): Promise<void> {
    const { trouble } = this.#shared;
    if (trouble?.kind === 'failed') {
      // Nothing since the last savepoint can be kept any more.
      this.failure ??= trouble;
      await this.#send('rollback', this.#names[--this.#createdCount] as string);
    }
    if (this.#createdCount > 0 && (this.#isReadOnly || (await this.#isUnwritten()))) {
      this.#createdCount = 0;
      await this.#send('release', this.#prefix);
    }
  }

  async forbidWrites(): Promise<void> {
    const { forbidWrites } = this.#shared.dialect;
    this.#isReadOnly = forbidWrites !== undefined;
    if (forbidWrites) await this.#shared.send(forbidWrites);
  }

  /** Runs a savepoint command of the code under test. If the command fails, that code gets the error. */
  async runUserCommand(action: SavepointAction, ownName: string): Promise<void> {
    const name = `${this.#prefix}_${ownName}`;
    this.#shared.check();
    await this.#shared.real.savepoint?.(action, name);
    if (action === 'create') this.#names.push(name);
    else this.#names.length = this.#names.indexOf(name);
    if (action === 'rollback') this.failure = undefined;
    this.#createdCount = this.#names.length;
  }

  /** The error with which a deferred constraint would refuse COMMIT, if any. */
  async deferredViolation(): Promise<Failure | undefined> {
    const { checkDeferred } = this.#shared.dialect;
    if (!checkDeferred || this.#isReadOnly) return undefined;
    let violation: Failure | undefined;
    // Only a rollback gives each constraint its own mode back.
    await this.#send('create', PROBE);
    await this.#shared.send((real) => checkDeferred(real).catch((error: unknown) => (violation = { error })));
    await this.#send('rollback', PROBE);
    return violation;
  }

  /** Keeps or undoes all the work. Later calls do nothing. */
  async end(action: 'release' | 'rollback'): Promise<void> {
    if (this.#createdCount === 0) return;
    this.#createdCount = this.#names.length = 0;
    this.failure = undefined;
    await this.#send(action, this.#prefix);
  }

  async #isUnwritten(): Promise<boolean> {
    const { isUnwritten } = this.#shared.dialect;
    return isUnwritten !== undefined && (await this.#shared.send(isUnwritten));
  }

  #send(action: SavepointAction, name: string): Promise<unknown> {
    return this.#shared.send((real) => real.savepoint?.(action, name));
  }
}
