import { aBoolean, aTimeout, type Check, type Checks, satisfying } from '../options/checks';
import { CLEAN_UP_TIMEOUT } from '../timing/deadline';
import type { AdapterOptions, TransactionAdapter } from './adapter';

const DEFAULT_ACQUIRE_TIMEOUT = 30_000;

export const ADAPTER_CHECKS: Checks<AdapterOptions> = {
  acquireTimeout: aTimeout,
  requireTransaction: aBoolean,
};

export const anAdapter: Check<TransactionAdapter> = satisfying(
  'an adapter, such as new PgAdapter(pool)',
  (value) => {
    const adapter = value as Partial<TransactionAdapter> | null | undefined;
    // A driver's pool has a connect() too.
    return typeof adapter?.connect === 'function' && Array.isArray(adapter.isolationLevels);
  },
);

export function acquireTimeoutOf(adapter: AdapterOptions): number {
  return adapter.acquireTimeout ?? DEFAULT_ACQUIRE_TIMEOUT;
}

/** How long a command that takes the server no time, such as BEGIN, may go unanswered. */
export function replyTimeoutOf(adapter: AdapterOptions): number {
  return Math.max(acquireTimeoutOf(adapter), CLEAN_UP_TIMEOUT);
}
