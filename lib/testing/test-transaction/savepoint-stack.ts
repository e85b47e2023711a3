import type { TransactionTrouble } from '../../core/adapter/adapter';
import type { Failure } from '../../core/errors';
import type { SavepointAction } from '../../adapters/sql/commands';
import type { SharedConnection } from './shared-connection';

const PROBE = 'rxtx_test_probe';

let stacks = 0;

/** The savepoints of one virtual connection. The first stands for its transaction or its statement. */
export class SavepointStack {
  /** The failure that `lift` took off the server, until a rollback clears it. */
  failure: TransactionTrouble | undefined;
  readonly #shared: SharedConnection;
  /** Each transaction counts its savepoints from 1, and several can be open. */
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
    // Left to travel with a statement, a command could be hit by its cancellation, which loses the connection.
    await shared.send((real) => real.flush?.());
    if (this.failure && shared.dialect.failTransaction) await shared.send(shared.dialect.failTransaction);
  }

  /**
   * Takes off the server the savepoints that guard nothing, so that the next transaction is neither hindered
   * by them nor undone with them. `place` puts them back.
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

  /** A savepoint of the code under test, which is the one to hear if the command fails. */
  async runUserCommand(action: SavepointAction, ownName: string): Promise<void> {
    const name = `${this.#prefix}_${ownName}`;
    this.#shared.check();
    await this.#shared.real.savepoint?.(action, name);
    if (action === 'create') this.#names.push(name);
    else this.#names.length = this.#names.indexOf(name);
    if (action === 'rollback') this.failure = undefined;
    this.#createdCount = this.#names.length;
  }

  /** What a deferred constraint would answer to COMMIT. */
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
