import type { TransactionAdapter } from './adapter';

/**
 * The members of each built-in composite adapter that knows all of its members. `covers()` alone cannot tell
 * that two composites share a member.
 */
export const membersOf: WeakMap<TransactionAdapter, readonly TransactionAdapter[]> = new WeakMap();
