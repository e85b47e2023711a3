import type { ClientSession } from 'mongodb';
import { refusals } from '../statement/connection-errors';

const TRANSACTION_METHODS = ['startTransaction', 'withTransaction', 'commitTransaction', 'abortTransaction'];

/**
 * The session, behind a guard. The driver reads `hasEnded` when an operation starts and again as it builds
 * the command, so that is where a late one is stopped. It is stopped by a throw, because Mongoose answers
 * `true` by dropping the session from a document and saving it outside any transaction.
 */
export function guardSession(
  session: ClientSession,
  isInTransaction: boolean,
  transactionName: string | undefined,
  hasEnded: () => boolean,
): ClientSession {
  const guarded = refusals(['endSession', ...(isInTransaction ? TRANSACTION_METHODS : [])], transactionName);
  return new Proxy(session, {
    get: (target, key) =>
      key === 'hasEnded' ? hasEnded() : (guarded[key] ?? (Reflect.get(target, key) as unknown)),
  });
}
