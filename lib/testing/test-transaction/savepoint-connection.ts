import { noop } from 'rxjs';
import type {
  AdapterConnection,
  CommitReply,
  TransactionDefinition,
  TransactionTrouble,
} from '../../core/adapter/adapter';
import type { Failure } from '../../core/errors';
import type { SavepointAction } from '../../adapters/sql/commands';
import { ConditionVariable } from '../../core/timing/condition-variable';
import { SavepointStack } from './savepoint-stack';
import type { SharedConnection } from './shared-connection';

/** What a transaction or an autocommit statement gets during a test: a savepoint on the shared connection. */
export class SavepointConnection implements AdapterConnection {
  /**
   * There is no pipelining, because a statement that is in flight could not be held back for an inner
   * transaction.
   */
  readonly pipelineDepth = 1;
  /** Resolves when this connection has been released and its savepoints are gone. Never rejects. */
  readonly closed: Promise<void>;
  /** Resolves when the connection around it, if there is one, can be used again. */
  outerResumed: Promise<void> | undefined;
  isAutocommit = true;
  isPaused = false;
  isReleased = false;
  readonly #shared: SharedConnection;
  readonly #savepoints: SavepointStack;
  /** Deferred constraints are checked all at once, and an outer transaction may have yet to meet its own. */
  readonly #mayCheckDeferred: () => boolean;
  readonly #resumed = new ConditionVariable();
  #resolveClosed!: (leaving: Promise<void>) => void;
  #lastTrouble: TransactionTrouble | undefined;

  constructor(shared: SharedConnection, outer: readonly SavepointConnection[]) {
    this.#shared = shared;
    this.#savepoints = new SavepointStack(shared);
    this.#mayCheckDeferred = () => !outer.some((connection) => connection.#savepoints.mayHoldWrites);
    this.closed = new Promise((resolve) => (this.#resolveClosed = resolve));
  }

  get trouble(): TransactionTrouble | undefined {
    if (this.isReleased) return this.#lastTrouble;
    const { trouble } = this.#shared;
    if (trouble && trouble.kind !== 'failed') return trouble;
    return this.#savepoints.failure ?? (this.isPaused ? undefined : trouble);
  }

  open(): Promise<void> {
    return this.#savepoints.createMissing();
  }

  /** Makes way for a connection inside this one. */
  async pause(): Promise<void> {
    this.isPaused = true;
    await this.#shared.waitForLentWork();
    await this.#savepoints.removeUnneeded();
  }

  async resume(): Promise<void> {
    await this.#savepoints.createMissing().catch(noop);
    this.isPaused = false;
    this.#resumed.notify();
  }

  async begin({ readOnly }: TransactionDefinition): Promise<void> {
    this.isAutocommit = false;
    while (this.isPaused) await this.#resumed.wait();
    if (readOnly) await this.#savepoints.forbidWrites();
  }

  async commit(): Promise<CommitReply> {
    try {
      const refusal = this.trouble ? { error: this.trouble.cause } : await this.#violation();
      await this.#savepoints.end(refusal ? 'rollback' : 'release');
      return refusal ? { outcome: 'rolled-back', error: refusal.error } : { outcome: 'committed' };
    } catch (error) {
      if (this.#shared.trouble?.kind === 'committed') throw error;
      return { outcome: 'rolled-back', error };
    }
  }

  /**
   * Never rejects. A rollback fails only if the whole test transaction has failed, and `end()` reports that.
   */
  async rollback(): Promise<void> {
    await this.#savepoints.end('rollback').catch(noop);
  }

  async savepoint(action: SavepointAction, name: string): Promise<void> {
    await this.#savepoints.runUserCommand(action, name);
  }

  async cancel(): Promise<void> {
    if (!this.isPaused && !this.isReleased) await this.#shared.interrupt();
  }

  /** Rejects if the autocommit of what has just run would not have succeeded. */
  async confirmAutocommit(): Promise<void> {
    this.#shared.check();
    if (this.isPaused || this.isReleased || this.trouble) return;
    const violation = await this.#violation();
    if (!violation) return;
    await this.#savepoints.end('rollback');
    throw violation.error;
  }

  /**
   * The real connection is kept even if `destroy` is set, because rolling back to the savepoint undoes as
   * much.
   */
  release(destroy: boolean): Promise<void> | undefined {
    this.#lastTrouble = this.trouble;
    this.isReleased = true;
    this.#resolveClosed(this.#windDown(destroy).catch(noop));
    return this.isPaused ? undefined : this.outerResumed;
  }

  async #windDown(destroy: boolean): Promise<void> {
    while (this.isPaused) await this.#resumed.wait();
    // A loan that was never ended may have a statement running.
    if (destroy) this.#shared.track(this.#shared.waitForLentWork()).catch(noop);
    await this.#shared.interrupt();
    await this.#savepoints.end(this.isAutocommit && !this.#shared.trouble ? 'release' : 'rollback');
  }

  async #violation(): Promise<Failure | undefined> {
    return this.#mayCheckDeferred() ? await this.#savepoints.deferredViolation() : undefined;
  }
}
