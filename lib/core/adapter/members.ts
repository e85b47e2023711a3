import type { TransactionAdapter } from './adapter';

/** The members of the built-in composites that know all of theirs. `covers()` alone cannot tell that two overlap. */
export const membersOf: WeakMap<TransactionAdapter, readonly TransactionAdapter[]> = new WeakMap();
