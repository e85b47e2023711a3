import { Observable, type Subscriber, Subscription } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../adapter/adapter';
import type { Context } from '../context/context';
import { settle } from '../context/settle';
import { observerFor } from '../context/subscribers';
import type { Failure } from '../errors';
import { bind } from '../transaction/bindings';
import { Lane } from '../transaction/lane';
import { StatementRun, type Task } from './statement-run';
import type { Venue } from './venue';

/** A native connection in a user's hands. */
export interface Loan<Native> {
  readonly native: Native;
  /** Makes `native` useless at once, and resolves when what was started on it has finished. */
  end(): Promise<void>;
}

/** What a `use()` callback's return value emits. */
export type Emitted<Result> = Awaited<Result> extends Observable<infer T> ? T : Awaited<Result>;

/** The shared part of every adapter's `use()`: one statement that lasts as long as a user's callback. */
export function lend<Connection extends AdapterConnection, Native, Result>(
  adapter: TransactionAdapter<Connection>,
  open: (connection: Connection) => Loan<Native>,
  callback: (native: Native) => Result,
): Observable<Emitted<Result>> {
  return new Observable((subscriber) =>
    subscriber.closed
      ? undefined
      : new StatementRun(adapter, new Lending(adapter, open, callback, subscriber), subscriber),
  );
}

class Lending<Connection, Native, T> implements Task<Connection, T> {
  readonly #adapter: TransactionAdapter;
  readonly #open: (connection: Connection) => Loan<Native>;
  readonly #callback: (native: Native) => unknown;
  readonly #subscriber: Subscriber<T>;
  readonly #inner = new Subscription();
  #takeBack: (() => Promise<void>) | undefined;

  constructor(
    adapter: TransactionAdapter,
    open: (connection: Connection) => Loan<Native>,
    callback: (native: Native) => unknown,
    subscriber: Subscriber<T>,
  ) {
    this.#adapter = adapter;
    this.#open = open;
    this.#callback = callback;
    this.#subscriber = subscriber;
    subscriber.add(this.#inner);
  }

  async perform(connection: Connection, { session, scope, turn }: Venue, outer: Context): Promise<T[]> {
    const loan = this.#open(connection);
    let ending: Promise<void> | undefined;
    const takeBack = (this.#takeBack = () => (ending ??= session.send(() => loan.end())));
    // The callback's own statements get a lane inside its turn. Behind it, they would wait for ever.
    const lane = turn && new Lane(turn);
    const context = bind(outer, { adapter: this.#adapter, scope, lane, session });

    let values: T[] = [];
    let failure: Failure | undefined;
    try {
      const { next } = observerFor(this.#subscriber);
      values = await settle(context, () => this.#callback(loan.native), this.#inner, next);
    } catch (error) {
      failure = { error };
    }
    await takeBack().catch((error: unknown) => (failure ??= { error }));
    while (lane && !lane.isEmpty) await lane.emptied();
    if (failure) throw failure.error;
    return values;
  }

  stop(): void {
    // The subscriber gets the scope's reason, so a failure here has nothing to add.
    this.#takeBack?.().catch(() => undefined);
    this.#inner.unsubscribe();
  }
}
