import type { Observable, Subscriber, TeardownLogic } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../adapter/adapter';
import { contextOf } from '../context/subscribers';
import { ColdObservable } from '../transaction/cold-observable';
import { StatementRun } from './statement-run';

/** An Observable that `batch()` can send without subscribing to it. `pipe()` gives one that it cannot. */
export class Batchable<T, Statement = unknown> extends ColdObservable<T> {
  readonly adapter: TransactionAdapter;
  /** What the adapter's connections take in a batch. */
  readonly statement: Statement;

  constructor(
    adapter: TransactionAdapter,
    statement: Statement,
    subscribe: (subscriber: Subscriber<T>) => TeardownLogic,
  ) {
    super(subscribe);
    this.adapter = adapter;
    this.statement = statement;
  }
}

/** Like `statement()`, for an adapter's `query`. By itself it runs `operation`, and in a batch `statement`. */
export function batchable<Connection extends AdapterConnection, T>(
  adapter: TransactionAdapter<Connection>,
  statement: unknown,
  operation: (connection: Connection) => PromiseLike<T> | T,
): Observable<T> {
  return new Batchable<T>(adapter, statement, (subscriber) =>
    subscriber.closed ? undefined : new StatementRun(adapter, operation, subscriber, contextOf(subscriber)),
  );
}
