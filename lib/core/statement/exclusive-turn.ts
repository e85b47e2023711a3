import { type Context, runIn } from '../context/context';
import type { ActiveTransaction } from '../transaction/active-transaction';
import { bind, type OpenLoan } from '../transaction/bindings';
import type { ScopeTask } from '../transaction/scope-tasks';
import { startStallTimer } from './stall-timer';
import { StatementQueue } from '../transaction/statement-queue';

/**
 * Takes a turn in a transaction's queue now, and calls `action` when that turn comes. No other statement or
 * savepoint gets between the statements of `action`. It takes no connection by itself.
 */
export async function inExclusiveTurn<T>(
  { scope, unit, queue: outerQueue }: ActiveTransaction,
  context: Context,
  action: () => Promise<T> | T,
): Promise<T> {
  const { session } = unit.transaction;
  unit.transaction.hasInnerQueues = true;
  const turn = outerQueue.take();
  const queue = new StatementQueue(turn, 'savepoint');
  const loan: OpenLoan = { unit, queue, isOver: false };
  let finish!: () => void;
  const task: ScopeTask = {
    runningCallback: new Promise<void>((resolve) => (finish = resolve)),
    terminate() {
      leave();
      return undefined;
    },
  };
  const leave = (): void => {
    loan.isOver = true;
    queue.close();
    scope.removeTask(task);
    finish();
  };
  scope.addTask(task);

  try {
    if (turn.state === 'waiting') {
      let stopTimer!: () => void;
      await new Promise<void>((resolve, reject) => {
        stopTimer = startStallTimer(outerQueue, session, reject);
        turn.onChange = resolve;
      }).finally(stopTimer);
      scope.requireAcceptingScope();
    }
    return await runIn(bind(context, { adapter: scope.owner.adapter, scope, session, loan }), action);
  } finally {
    // The action may have issued statements without waiting for them.
    while (!queue.isEmpty && !loan.isOver) await queue.emptied();
    leave();
  }
}
