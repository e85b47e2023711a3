import { acquireTimeoutOf } from '../adapter/adapter-options';
import type { Session } from '../connection/session';
import { CannotCreateTransactionError } from '../errors';
import type { StatementQueue } from '../transaction/statement-queue';

/**
 * Calls `onStall` once `lane` has been held up by an idle savepoint scope for `acquireTimeout`. Time behind
 * running statements does not count. Returns a function that stops the timer.
 */
export function startStallTimer(
  queue: StatementQueue,
  session: Session,
  onStall: (error: Error) => void,
): () => void {
  const limit = acquireTimeoutOf(session.adapter);
  const check = (): void => {
    const remaining = limit - queue.stalledFor();
    if (remaining > 0) timer = setTimeout(check, Math.ceil(remaining));
    else onStall(stalled(limit, session.name));
  };
  let timer = setTimeout(check, limit);
  return () => clearTimeout(timer);
}

function stalled(limit: number, transactionName: string | undefined): Error {
  return new CannotCreateTransactionError(
    `A statement waited ${limit} ms for a NESTED scope that sent nothing. Such a scope has the connection ` +
      'to itself until it ends, so it must not wait for work of its parent or siblings.',
    { transactionName },
  );
}
