import { Observable } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';
import { UNMANAGED } from '../../core/connection/supervisor';
import { settle } from '../../core/context/settle';
import { contextOf, observerFor, subscribeIn } from '../../core/context/subscribers';
import { runScope } from '../../core/manager/scope-run';
import { aFunction } from '../../core/options/checks';
import { DEFAULT_OPTIONS } from '../../core/options/resolve-options';
import { checkAutocommit } from '../../core/statement/statement-target';
import { bindingFor, detach } from '../../core/transaction/bindings';
import { ColdObservable } from '../../core/transaction/cold-observable';
import { type Cursor, readCursor } from './read-cursor';

/** What an adapter brings to a batched read. */
export interface BatchSource<Connection, Row> {
  readonly batchSize: number;
  /** Whether the cursor lives on one connection, which only a transaction keeps between statements. */
  readonly needsTransaction: boolean;
  createCursor(): Cursor<Connection, Row>;
}

/**
 * The shared part of every adapter's `readBatches()`. If the cursor needs a transaction and the subscriber
 * has none, the read gets its own, and the handler stays outside it.
 */
export function batchedRead<Connection extends AdapterConnection, Row>(
  adapter: TransactionAdapter<Connection>,
  source: BatchSource<Connection, Row>,
  handler: (rows: Row[]) => unknown,
): Observable<number> {
  aFunction(handler, 'handler of readBatches()');
  return new ColdObservable((subscriber) => {
    const outer = contextOf(subscriber);
    const scope = bindingFor(outer, adapter)?.scope;
    const hasOwnTransaction = source.needsTransaction && scope?.unit === undefined;
    if (hasOwnTransaction) checkAutocommit(adapter);

    const handle = (rows: Row[]): Observable<never> =>
      new Observable((batch) => {
        const context = hasOwnTransaction ? detach(contextOf(batch), adapter) : outer;
        const { complete, error } = observerFor(batch);
        settle(context, () => handler(rows), batch).then(complete, error);
      });
    const reading = readCursor(adapter, source.createCursor(), source.batchSize, handle);
    const request = {
      adapter,
      supervisor: scope?.supervisor ?? UNMANAGED,
      options: DEFAULT_OPTIONS,
      own: {},
    };
    const read = hasOwnTransaction ? runScope(request, () => reading) : reading;
    subscribeIn(outer, read, subscriber, observerFor(subscriber));
  });
}
