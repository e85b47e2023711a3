import type { TransactionAdapter } from '../../core/adapter/adapter';
import { knownMemberOf } from '../../core/connection/router';

/** The adapters that are in a test transaction, where all work has the same real connection. */
export const inTestTransaction = new WeakSet<TransactionAdapter>();

/** Whether the caller's statements on `adapter`, which may be a router, go to a test transaction. */
export function goesToTestTransaction(adapter: TransactionAdapter): boolean {
  return inTestTransaction.has(knownMemberOf(adapter));
}
