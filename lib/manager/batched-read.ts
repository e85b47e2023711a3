import { Observable } from 'rxjs';
import type { TransactionAdapter } from '../adapter/adapter';
import { UNMANAGED } from '../connection/supervisor';
import { settle } from '../context/settle';
import { contextOf, observerFor, subscribeIn } from '../context/subscribers';
import { type Check, satisfying } from '../options/checks';
import { DEFAULT_OPTIONS } from '../options/resolve-options';
import { checkAutocommit } from '../statement/venue';
import { bindingFor, detach } from '../transaction/bindings';
import { runScope } from './scope-run';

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
    const scope = bindingFor(outer, adapter)?.scope;
    const hasTransaction = scope?.unit !== undefined;
    if (!hasTransaction) checkAutocommit(adapter);

    const reading = read(
      (rows) =>
        new Observable((batch) => {
          const context = hasTransaction ? outer : detach(contextOf(batch), adapter);
          const { complete, error } = observerFor(batch);
          settle(context, () => handler(rows), batch).then(complete, error);
        }),
    );
    const request = {
      adapter,
      supervisor: scope?.supervisor ?? UNMANAGED,
      options: DEFAULT_OPTIONS,
      own: {},
    };
    const source = hasTransaction ? reading : runScope(request, () => reading);
    subscribeIn(outer, source, subscriber, observerFor(subscriber));
  });
}
