import { noop, type Observable } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../adapter/adapter';
import { type Context, runIn } from '../context/context';
import { contextOf } from '../context/subscribers';
import { ColdObservable } from '../transaction/cold-observable';
import { StatementRun } from './statement-run';

/**
 * For authors of adapters: makes one operation on a connection into a cold Observable of its result.
 *
 * `operation` gets the connection of the subscriber's transaction when its turn comes, or else one that is
 * borrowed for it alone. It must be done with the connection when its promise settles.
 */
export function statement<Connection extends AdapterConnection, T>(
  adapter: TransactionAdapter<Connection>,
  operation: (connection: Connection) => PromiseLike<T> | T,
): Observable<T> {
  return new ColdObservable((subscriber) =>
    subscriber.closed ? undefined : new StatementRun(adapter, operation, subscriber, contextOf(subscriber)),
  );
}

/** Runs a statement in `context` at once. For callers that want a promise, it spares the cost of a subscription. */
export function runStatement<Connection extends AdapterConnection, T>(
  adapter: TransactionAdapter<Connection>,
  operation: (connection: Connection) => PromiseLike<T> | T,
  context: Context,
): Promise<T> {
  return new Promise((next, error) => {
    runIn(context, () => new StatementRun(adapter, operation, { next, error, complete: noop }, context));
  });
}
