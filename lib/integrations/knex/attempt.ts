import { setImmediate as nextTurn } from 'node:timers/promises';
import { noop } from 'rxjs';
import { type Failure, TransactionClosedError } from '../../core/errors';
import type { OrmTransaction } from '../orm/orm-transaction';
import type { Callback, Handle } from './internals';

/**
 * One run of a Knex transaction's callback. It ends with the callback's promise, or by hand with the handle's
 * `commit()` or `rollback()`, whichever comes first.
 */
export class Attempt {
  /** The handle's `executionPromise`. */
  readonly outcome: Promise<unknown>;
  readonly #transaction: OrmTransaction;
  readonly #resolvesOnRollback: boolean;
  #endedBy: 'commit' | 'rollback' | undefined;
  #hasNoPromise = false;
  /** The callback's promise. */
  #result: Promise<unknown> | undefined;
  #value: unknown;
  #rejection: Failure | undefined;

  constructor(transaction: OrmTransaction, resolvesOnRollback: boolean) {
    this.#transaction = transaction;
    this.#resolvesOnRollback = resolvesOnRollback;
    this.outcome = transaction.scope.ended.then(async ({ failure = this.#rejection }) => {
      if (failure) throw failure.error;
      // After `await trx.rollback(); throw error`, Knex alone would resolve. The wait is short, since a callback
      // that has rolled back may leave its promise pending for ever.
      if (this.#endedBy === 'rollback' && this.#result) await Promise.race([this.#result, nextTurn()]);
      return this.#value;
    });
    this.outcome.catch(noop);
  }

  get isManual(): boolean {
    return this.#hasNoPromise || this.#endedBy !== undefined;
  }

  get isCompleted(): boolean {
    return this.#endedBy !== undefined || !this.#transaction.scope.isOpen;
  }

  /** Settles when the scope's work is done. */
  async run(handle: Handle, callback: Callback): Promise<unknown> {
    handle.executionPromise = this.outcome;
    handle.isCompleted = () => this.isCompleted;
    handle.commit = (value) => optional(this.#commit(value));
    handle.rollback = (error) => optional(this.#rollBack(error));

    const result = callback(handle);
    this.#hasNoPromise = typeof (result as Partial<PromiseLike<unknown>> | undefined)?.then !== 'function';
    if (this.#hasNoPromise) return this.#transaction.scope.ended;
    const value = await (this.#result = Promise.resolve(result));
    if (!this.#endedBy) this.#value = value;
    return value;
  }

  /** Unlike Knex's own, it rejects if the commit fails: after `await knex.transaction()` nothing else would tell. */
  async #commit(value: unknown): Promise<void> {
    if (this.#endedBy === 'rollback')
      throw new TransactionClosedError('commit() was called after rollback(), so nothing was committed.');
    if (!this.isCompleted) this.#value = value;
    this.#endedBy = 'commit';
    await this.#transaction.commit();
  }

  async #rollBack(error: unknown): Promise<void> {
    if (this.isCompleted) {
      await this.#transaction.scope.ended;
      return;
    }
    this.#endedBy = 'rollback';
    this.#value = undefined;
    if (error !== undefined) this.#rejection = { error };
    else if (!this.#resolvesOnRollback)
      this.#rejection = { error: new Error('The transaction was rolled back by rollback(), with no error.') };
    await this.#transaction.rollback();
  }
}

/** Knex's users need not await these, because the transaction's own promise has the same error. */
function optional(ending: Promise<void>): Promise<void> {
  ending.catch(noop);
  return ending;
}
