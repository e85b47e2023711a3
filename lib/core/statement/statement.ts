import type { Observable } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../adapter/adapter';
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
    subscriber.closed ? undefined : new StatementRun(adapter, operation, subscriber),
  );
}
