import type { Observer, Subscriber, TeardownLogic } from 'rxjs';
import type { TransactionAdapter } from '../adapter/adapter';
import type { BatchConnection, BatchReply } from '../adapter/batch-connection';
import type { Context } from '../context/context';
import { ColdObservable } from '../transaction/cold-observable';
import type { FinalBatch } from '../transaction/physical-transaction';
import type { Scope } from '../transaction/scope';
import { StatementRun } from './statement-run';

/** Starts a batch for a subscriber. `owner` is given if the batch is the whole source of that scope. */
type Start<T> = (subscriber: Subscriber<T>, owner: Scope | undefined) => TeardownLogic;

/** What `batch()` returns. */
export class Batch<T> extends ColdObservable<T> {
  readonly start: Start<T>;

  constructor(start: Start<T>) {
    super((subscriber) => start(subscriber, undefined));
    this.start = start;
  }
}

/**
 * What `scope` subscribes to when `source` is all of its work. A batch is told so, and may then take COMMIT
 * along. It is the Observable that counts and not the subscriber, which operators such as `finalize` pass on.
 */
export function asWholeSource<Source>(scope: Scope, source: Source): Source {
  if (!(source instanceof Batch) || scope.role !== 'owner') return source;
  const { emit, noRollbackFor, maxBuffered } = scope.options;
  // These options act on the source's value or error, before the commit.
  if (emit === 'immediately' || noRollbackFor.length > 0 || maxBuffered < 1) return source;
  ColdObservable.dismiss(source);
  return new ColdObservable((subscriber) => source.start(subscriber, scope)) as Source;
}

/**
 * One subscription to a batch in a transaction. It waits for its turn as any statement does. Then it is either
 * sent as that statement, or handed to its scope, which sends it with COMMIT.
 */
export class BatchRun<Statement> implements Observer<unknown[]>, FinalBatch {
  readonly #statements: readonly Statement[];
  readonly #observer: Observer<unknown[]>;
  readonly #owner: Scope | undefined;
  readonly #statement: StatementRun<BatchConnection<Statement>, unknown[]>;
  /** Set once the scope has the batch. The scope's end is then all that the subscriber hears of a failure. */
  #committing: BatchConnection<Statement> | undefined;

  constructor(
    adapter: TransactionAdapter<BatchConnection<Statement>>,
    statements: readonly Statement[],
    observer: Observer<unknown[]>,
    context: Context,
    owner: Scope | undefined,
  ) {
    this.#statements = statements;
    this.#observer = observer;
    this.#owner = owner;
    const perform = (connection: BatchConnection<Statement>): Promise<unknown[]> | unknown[] =>
      this.#perform(connection);
    this.#statement = new StatementRun(adapter, perform, this, context);
  }

  unsubscribe(): void {
    this.#statement.unsubscribe();
  }

  next(results: unknown[]): void {
    if (!this.#committing) this.#observer.next(results);
  }

  error(error: unknown): void {
    if (!this.#committing) this.#observer.error(error);
  }

  complete(): void {
    if (!this.#committing) this.#observer.complete();
  }

  send(): Promise<BatchReply> {
    try {
      return this.#committing?.commitBatch?.(this.#statements) as Promise<BatchReply>;
    } catch (error) {
      // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- it is the driver's own
      return Promise.reject(error);
    }
  }

  accept(results: unknown[]): void {
    this.#observer.next(results);
  }

  #perform(connection: BatchConnection<Statement>): Promise<unknown[]> | unknown[] {
    if (!this.#owner?.canCommitWithStatement(connection) || !connection.canCommitBatch?.(this.#statements))
      return connection.batch(this.#statements);
    this.#committing = connection;
    this.#owner.commitWith(this);
    return [];
  }
}
