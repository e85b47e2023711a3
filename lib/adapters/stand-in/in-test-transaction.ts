import type { TransactionAdapter } from '../../core/adapter/adapter';

/** The adapters that are in a test transaction, where all work has the same real connection. */
export const inTestTransaction = new WeakSet<TransactionAdapter>();
