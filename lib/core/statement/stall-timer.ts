import { acquireTimeoutOf } from '../adapter/adapter-options';
import type { Session } from '../connection/session';
import { CannotCreateTransactionError } from '../errors';
import type { StatementQueue } from '../transaction/statement-queue';

/**
 * Calls `onStall` once `queue` has been held up by an idle savepoint scope for `acquireTimeout`. Time behind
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
    `A statement waited ${limit} ms behind a savepoint (a 'NESTED' scope, or an ORM's transaction) that sent ` +
      'nothing. A savepoint has the connection to itself until it ends, so the code inside it must not wait ' +
      'for statements outside it.',
    { transactionName },
  );
}
