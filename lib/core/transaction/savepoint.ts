import type { Session } from '../connection/session';
import type { Failure } from '../errors';
import { cleanUp } from '../timing/deadline';
import { StatementQueue } from './statement-queue';
import type { PhysicalTransaction } from './physical-transaction';
import type { AtomicUnit } from './atomic-unit';
import { COMMITTED, type ScopeResult, type RollbackMark } from './scope-result';

/**
 * The unit of a `NESTED` scope. It has the connection to itself from its turn in the outer queue until it
 * ends.
 */
export class Savepoint implements AtomicUnit {
  readonly transaction: PhysicalTransaction;
  readonly parent: AtomicUnit;
  readonly queue: StatementQueue;
  rollbackOnly: RollbackMark | undefined;
  /** What the transaction's participants want called at the end, with whether the work was undone. */
  onEnd: readonly ((isUndone: boolean) => void)[] | undefined;
  readonly #session: Session;
  readonly #name: string;
  #state: 'active' | 'released' | 'undone' = 'active';
  #onServer: 'absent' | 'sent' | 'created' = 'absent';
  #opening: Promise<void> | undefined;

  constructor(parent: AtomicUnit, outerQueue: StatementQueue) {
    this.parent = parent;
    this.transaction = parent.transaction;
    this.queue = new StatementQueue(outerQueue.take(), 'savepoint');
    this.#session = parent.transaction.session;
    parent.transaction.hasInnerQueues = true;
    this.#name = parent.transaction.nextSavepointName();
  }

  get isUndone(): boolean {
    return this.#state === 'undone' || this.parent.isUndone;
  }

  open(): Promise<void> | undefined {
    if (this.#onServer === 'created') return undefined;
    return (this.#opening ??= this.#create().finally(() => (this.#opening = undefined)));
  }

  pending(): Promise<void> | undefined {
    if (!this.queue.isEmpty) return this.queue.emptied();
    return this.#onServer !== 'absent' && this.#session.isBusy ? this.#session.changed() : undefined;
  }

  commitBlocker(): Error | undefined {
    const ended = this.transaction.endedError();
    const { trouble } = this.#session;
    if (ended || !trouble || this.#onServer !== 'created' || !this.queue.isEmpty) return ended;
    return this.transaction.caughtFailureError(trouble.cause);
  }

  /**
   * Does not wait for RELEASE. If it did, there would be a moment at which the scope's work is not yet kept
   * and can no longer be undone.
   */
  commit(): ScopeResult {
    this.#state = 'released';
    if (this.#onServer === 'created') void this.#session.sendCritical(() => this.#command('release'));
    this.#close();
    return COMMITTED;
  }

  beginRollback(): void {
    this.#state = 'undone';
    // This turn keeps the queue from being empty, so that the stall timers of waiting statements do not take
    // the savepoint for idle.
    this.queue.take();
  }

  async rollback(failure: Failure | undefined): Promise<ScopeResult> {
    if (this.#onServer !== 'absent') {
      await cleanUp('ROLLBACK TO SAVEPOINT', this.#rollBackOnServer()).catch((error: unknown) =>
        this.#discard(error),
      );
    }
    this.#close();
    return { outcome: 'rolled-back', failure };
  }

  #close(): void {
    for (const listener of this.onEnd ?? []) listener(this.#state === 'undone');
    this.onEnd = undefined;
    this.queue.close();
  }

  async #create(): Promise<void> {
    await this.parent.open();
    while (this.#session.isBusy) await this.#session.changed();
    if (this.#state !== 'active' || !this.#canSend()) return;
    this.#onServer = 'sent';
    await this.#session.send(async () => {
      try {
        await this.#command('create');
        this.#onServer = 'created';
      } catch (error) {
        this.#onServer = 'absent';
        throw error;
      }
    });
  }

  async #rollBackOnServer(): Promise<void> {
    while (this.#session.isBusy) await this.#session.changed();
    if (this.#onServer !== 'created' || !this.#canSend()) return;
    await this.#session.send(async () => {
      try {
        await this.#command('rollback');
      } catch (error) {
        this.#discard(error);
      }
    });
  }

  #canSend(): boolean {
    return !this.parent.isUndone && !this.transaction.endedError();
  }

  /** Writes that cannot be undone must not be committed, so this gives up the whole transaction. */
  #discard(error: unknown): void {
    this.#session.discard(error, 'ROLLBACK TO SAVEPOINT');
  }

  #command(action: 'create' | 'release' | 'rollback'): Promise<void> | void {
    const { adapter, connection } = this.#session;
    if (!connection?.savepoint) {
      throw new TypeError(`The ${adapter.name} adapter says it supports savepoints, but has no savepoint().`);
    }
    return connection.savepoint(action, this.#name);
  }
}
