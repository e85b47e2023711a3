import { Observable } from 'rxjs';
import type { TransactionAdapter } from '../adapter/adapter';
import { settle } from '../context/settle';
import { contextOf, observerFor, subscribeIn } from '../context/subscribers';
import { ReactiveTransactionManager } from '../manager/reactive-transaction-manager';
import { transactional } from './transactional';
import { type Check, satisfying } from '../options/checks';
import { bindingFor, detach } from '../transaction/bindings';
import { checkAutocommit } from '../statement/venue';

export const DEFAULT_BATCH_SIZE = 1_000;

export const aBatchSize: Check<number> = satisfying(
  'a whole number from 1 to 2147483647',
  (value) => Number.isInteger(value) && (value as number) >= 1 && (value as number) < 2 ** 31,
);

/**
 * The shared part of a batched read. `read` always runs in a transaction, because cursors live in one.
 * If the subscriber has none, the read gets its own, and the handler stays outside it.
 */
export function batchedRead<Row>(
  adapter: TransactionAdapter,
  read: (handle: (rows: Row[]) => Observable<never>) => Observable<number>,
  handler: (rows: Row[]) => unknown,
): Observable<number> {
  return new Observable((subscriber) => {
    const outer = contextOf(subscriber);
    const hasTransaction = bindingFor(outer, adapter)?.scope?.unit !== undefined;
    if (!hasTransaction) checkAutocommit(adapter);

    const reading = read(
      (rows) =>
        new Observable((batch) => {
          const context = hasTransaction ? outer : detach(contextOf(batch), adapter);
          const { complete, error } = observerFor(batch);
          settle(context, () => handler(rows), batch).then(complete, error);
        }),
    );
    const source = hasTransaction
      ? reading
      : reading.pipe(transactional(new ReactiveTransactionManager(adapter)));
    subscribeIn(outer, source, subscriber, observerFor(subscriber));
  });
}
