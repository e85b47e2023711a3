import type { Observable, Subscriber, TeardownLogic } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../adapter/adapter';
import type { Context } from '../context/context';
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

/** What a `LateBatchable` is in one run of a batch. */
export interface LateStatement<T> {
  /** An Observable straight from the adapter's `query`. */
  readonly query: Observable<unknown>;
  /** What stands for the query's result among the batch's results. */
  readonly result: T;
}

/** The statement of a `Batchable` that depends on its transaction, such as an outbox's. It is made for each run. */
export class LateBatchable<T> {
  /** Called in the transaction's context, just before the batch takes its turn. What it throws fails the batch. */
  readonly make: (context: Context) => LateStatement<T>;

  constructor(make: (context: Context) => LateStatement<T>) {
    this.make = make;
  }
}
