/** The check, before a commit, that every Observable which `awaited.ts` saw awaited has been subscribed. */
import { IllegalTransactionStateError } from '../errors';

export const REMEDY = 'Use await lastValueFrom(…), since an Observable runs only when it is subscribed.';

/** One Observable, as far as this module follows it. */
export interface Awaitable {
  /** What `transactionsBegun()` gave at its last subscription, or -1. */
  readonly subscribedAt: number;
}

let begun = 0;

/** A clock that tells a subscription during a transaction from one before it. */
export function transactionsBegun(): number {
  return begun;
}

export function countTransaction(): number {
  return ++begun;
}

/** An `await` in a transaction or savepoint, with the stack that leads to it. */
export interface Await {
  readonly observable: Awaitable;
  readonly site: { readonly stack?: string };
}

/** The error for the first of `awaits` that has had no subscriber since transaction number `since` began. */
export function neverSubscribed(
  awaits: readonly Await[] | undefined,
  since: number,
  transactionName: string | undefined,
): Error | undefined {
  const missed = awaits?.find(({ observable }) => observable.subscribedAt < since);
  if (!missed) return undefined;
  const message = `An Observable was awaited and never subscribed, so the work was rolled back. ${REMEDY}`;
  return withStackOf(missed, new IllegalTransactionStateError(message, { transactionName }));
}

/** Gives `error` the stack of the `await`. */
export function withStackOf({ site }: Await, error: Error): Error {
  error.stack = site.stack?.replace(/^.*/, () => `${error.name}: ${error.message}`);
  return error;
}
