import { causesOf, TransactionError } from '../errors';
import { backoff } from '../timing/backoff';
import { invalid, isDelay } from './checks';
import type { RetryOptions } from './options';
import { predicateResult } from './rollback-rules';

const FIRST_BACKOFF = 10;
const LONGEST_BACKOFF = 1_000;

const MAY_HAVE_COMMITTED = [
  'COMMIT_OUTCOME_UNKNOWN',
  'IMPLICIT_COMMIT',
  'HEURISTIC_OUTCOME',
  'PARTIAL_COMMIT',
  'UNREADABLE_RESULT',
];

/**
 * How many ms to wait before repeating a failed attempt, or `undefined` to give up.
 * Throws what the user's `when` or `delay` throws.
 */
export function retryDelay(
  { count, delay = FIRST_BACKOFF, when }: RetryOptions,
  error: unknown,
  attempt: number,
  isTransient: (error: unknown) => boolean,
): number | undefined {
  if (attempt > count) return undefined;
  const causes = causesOf(error);
  if (causes.some(mayHaveCommitted)) return undefined;
  if (!(when ? predicateResult(when(error, attempt), 'retry.when') : causes.some(isTransient)))
    return undefined;

  if (typeof delay === 'function') {
    const exact = delay(error, attempt);
    if (!isDelay(exact)) throw invalid('result of retry.delay', exact, 'milliseconds');
    return exact;
  }
  return backoff(attempt, delay, LONGEST_BACKOFF);
}

function mayHaveCommitted(error: unknown): boolean {
  return error instanceof TransactionError && MAY_HAVE_COMMITTED.includes(error.code);
}
