import { AsyncResource } from 'node:async_hooks';
import { Subscription } from 'rxjs';
import { currentContext } from '../context/context';
import { settle } from '../context/settle';
import { IllegalTransactionStateError } from '../errors';
import { bind, loansIn, type OpenLoan } from '../transaction/bindings';
import type { FirstWork, PhysicalTransaction } from '../transaction/physical-transaction';
import type { Scope } from '../transaction/scope';
import type { ScopeTask } from '../transaction/scope-tasks';
import { StatementQueue } from '../transaction/statement-queue';
import type { Transaction } from '../transaction/transaction';
import { TransactionHandle } from '../transaction/transaction-handle';
import { startStallTimer } from './stall-timer';

/** A manager's `onBegin`. It may return a value, a Promise or an Observable. */
export type BeginHandler = (transaction: Transaction) => unknown;

/** Whether the running code was called from the `onBegin` of the transaction that `scope` is in. */
export function isInBeginHook(scope: Scope): boolean {
  const transaction = scope.unit?.transaction;
  if (!transaction?.firstWork) return false;
  return loansIn(currentContext()).some(
    ({ unit, queue }) => unit === transaction && queue?.root !== transaction.queue,
  );
}

/**
 * Runs `onBegin` when a transaction's first statement is issued, and holds every statement back until it is done.
 *
 * The hook's own statements have a queue beside the transaction's. They could not go to the front of that one,
 * where a savepoint may have the turn already.
 */
export class BeginHook implements FirstWork, ScopeTask {
  runningCallback: Promise<void> | undefined;
  readonly #handler: BeginHandler;
  readonly #owner: Scope;
  readonly #transaction: PhysicalTransaction;
  /** The first statement may come from anybody's callback, but the hook reads the request of the scope's opener. */
  readonly #opener = new AsyncResource('TransactionBegin');
  readonly #lane = new StatementQueue();

  constructor(handler: BeginHandler, owner: Scope, transaction: PhysicalTransaction) {
    this.#handler = handler;
    this.#owner = owner;
    this.#transaction = transaction;
  }

  admit(queue: StatementQueue): Promise<void> | undefined {
    if (queue.root === this.#lane) return undefined;
    if (!this.runningCallback) {
      this.#owner.addTask(this);
      // The statement that asks is still being set up, so users' code must not run yet.
      this.runningCallback = this.#opener.runInAsyncScope(() => Promise.resolve().then(() => this.#run()));
    }
    return this.runningCallback;
  }

  /** The scope's teardown stops the hook, and the scope stops the statements that wait for it. */
  terminate(): undefined {
    return undefined;
  }

  async #run(): Promise<void> {
    const owner = this.#owner;
    const transaction = this.#transaction;
    const { session } = transaction;
    const queue = new StatementQueue(this.#lane.take(), 'savepoint');
    const loan: OpenLoan = { unit: transaction, queue, isOver: false };
    const context = bind(owner.context, { adapter: owner.adapter, scope: owner, session, loan });
    const running = new Subscription(
      startStallTimer(this.#lane, session, () => owner.abort(this.#stalled())),
    );
    owner.teardown.add(running);
    transaction.hasInnerQueues = true;
    try {
      if (owner.isOpen) await settle(context, () => this.#handler(TransactionHandle.of(owner)), running);
      // The hook may have issued statements without waiting for them.
      while (owner.isOpen && !queue.isEmpty) await queue.emptied();
    } catch (error) {
      owner.abort(error);
    }
    running.unsubscribe();
    loan.isOver = true;
    transaction.firstWork = undefined;
    owner.removeTask(this);
  }

  #stalled(): Error {
    return new IllegalTransactionStateError(
      'onBegin has sent no statement for the time of acquireTimeout, so the work was rolled back. Every other ' +
        'statement of the transaction waits for onBegin, so it must not wait for one of them.',
      { transactionName: this.#owner.name },
    );
  }
}
