import { type Observable, type Subscriber, Subscription } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../adapter/adapter';
import { acquireTimeoutOf } from '../adapter/adapter-options';
import type { Session } from '../connection/session';
import { type Context, currentContext } from '../context/context';
import { settle } from '../context/settle';
import { contextOf, observerFor } from '../context/subscribers';
import { type Failure, IllegalTransactionStateError } from '../errors';
import { aFunction } from '../options/checks';
import { CLEAN_UP_TIMEOUT } from '../timing/deadline';
import { bind, bindingFor, loansIn, type OpenLoan } from '../transaction/bindings';
import { ColdObservable } from '../transaction/cold-observable';
import { StatementQueue } from '../transaction/statement-queue';
import { markIfUnsubscribed } from '../transaction/atomic-unit';
import { startStallTimer } from './stall-timer';
import { type CallbackTask, NO_VALUE, StatementRun } from './statement-run';
import type { IdleLimit } from './stream-watch';
import type { StatementTarget } from './statement-target';

/** A native connection in a user's hands. */
export interface Loan<Native> {
  readonly native: Native;
  /** Makes `native` useless at once, and resolves when what was started on it has finished. */
  end(): Promise<void>;
  /** Called ahead of `end` if the scope rolls back under the callback. */
  interrupt?(): void;
  /** Called ahead of `end` with the callback's error. */
  fail?(error: unknown): void;
}

/**
 * Starts a loan. Before each use of the native connection, `whyRefused` says if it must be refused. `idleLimit` is
 * for the cursors and streams that are opened on it.
 */
type OpenWith<Connection, Native> = (
  connection: Connection,
  whyRefused: () => Error | undefined,
  idleLimit: IdleLimit,
) => Loan<Native>;

/** What a `use()` callback's return value emits. */
export type Emitted<Result> = Flattened<Awaited<Result>>;

type Flattened<Result> = Result extends Observable<infer T> ? T : Result;

/** The shared part of every adapter's `use()`: one statement that lasts as long as a user's callback. */
export function lend<Connection extends AdapterConnection, Native, Result>(
  adapter: TransactionAdapter<Connection>,
  open: OpenWith<Connection, Native>,
  callback: (native: Native) => Result,
): Observable<Emitted<Result>> {
  aFunction(callback, 'argument of use()');
  return new ColdObservable((subscriber) =>
    subscriber.closed
      ? undefined
      : new StatementRun(
          adapter,
          new Lending(adapter, open, callback, subscriber),
          subscriber,
          contextOf(subscriber),
        ),
  );
}

class Lending<Connection, Native, T> implements CallbackTask<Connection, T> {
  readonly #adapter: TransactionAdapter;
  readonly #open: OpenWith<Connection, Native>;
  readonly #callback: (native: Native) => unknown;
  readonly #subscriber: Subscriber<T>;
  readonly #inner = new Subscription();
  #stop: (() => void) | undefined;

  constructor(
    adapter: TransactionAdapter,
    open: OpenWith<Connection, Native>,
    callback: (native: Native) => unknown,
    subscriber: Subscriber<T>,
  ) {
    this.#adapter = adapter;
    this.#open = open;
    this.#callback = callback;
    this.#subscriber = subscriber;
    subscriber.add(this.#inner);
  }

  async perform(
    connection: Connection,
    { session, scope, turn }: StatementTarget,
    outer: Context,
  ): Promise<T | typeof NO_VALUE> {
    // The callback's own statements get a queue inside its turn. Behind that turn, they would wait for ever.
    const queue = turn && new StatementQueue(turn, 'callback');
    const open: OpenLoan = { unit: scope?.effectiveScope.unit, queue, isOver: false };
    const context = bind(outer, { adapter: this.#adapter, scope, session, loan: open });
    const wasEnding = scope?.effectiveScope.isEnding;
    let isRunning = true;
    let failure: Failure | undefined;
    const idleLimit = (): number => {
      const limit = acquireTimeoutOf(this.#adapter);
      if (failure || open.isOver) return 0;
      if (!isRunning || scope?.effectiveScope.isEnding !== wasEnding)
        return Math.min(limit, CLEAN_UP_TIMEOUT);
      return turn?.isHoldingUp ? limit : Infinity;
    };
    const loan = this.#open(connection, () => refusalFor(open, this.#adapter, scope?.name), idleLimit);
    let ending: Promise<void> | undefined;
    const takeBack = (): Promise<void> => (ending ??= Promise.resolve(session.send(() => loan.end())));
    const stop = (): void => {
      open.isOver = true;
      session.isDirty ||= isRunning;
      loan.interrupt?.();
      // The subscriber gets the scope's reason, so a failure here has nothing to add.
      takeBack().catch(() => undefined);
    };
    this.#stop = stop;

    let values: T[] = [];
    try {
      const { next } = observerFor(this.#subscriber);
      values = await settle(context, () => this.#callback(loan.native), this.#inner, next);
    } catch (error) {
      failure = { error };
      loan.fail?.(error);
    }
    isRunning = false;
    await takeBack().catch((error: unknown) => (failure ??= { error }));
    if (queue?.isEmpty === false) await drain(queue, session, (error) => scope?.effectiveScope.abort(error));
    const wasStopped = open.isOver;
    open.isOver = true;
    if (!failure) return values.length > 0 ? (values[0] as T) : NO_VALUE;
    if (!wasStopped) markIfUnsubscribed(open.unit, this.#subscriber, failure);
    throw failure.error;
  }

  stop(): void {
    this.#stop?.();
    this.#inner.unsubscribe();
  }
}

/** Waits for the statements and savepoints that a callback started and did not wait for. */
async function drain(
  queue: StatementQueue,
  session: Session,
  onStall: (error: Error) => void,
): Promise<void> {
  const stopTimer = startStallTimer(queue, session, onStall);
  while (!queue.isEmpty) await queue.emptied();
  stopTimer();
}

/** The native connection knows nothing of scopes opened inside the callback, and would go round them. */
function refusalFor(
  loan: OpenLoan,
  adapter: TransactionAdapter,
  transactionName: string | undefined,
): Error | undefined {
  const context = currentContext();
  const isInOtherUnit =
    loansIn(context).includes(loan) && bindingFor(context, adapter)?.scope?.effectiveScope.unit !== loan.unit;
  if (!isInOtherUnit && !loan.queue?.isHeldBySavepoint) return undefined;
  return new IllegalTransactionStateError(
    'A connection from use() was used inside or beside a scope that its callback had opened, and would have ' +
      'missed that scope. Open the scope first, and call use() inside it.',
    { transactionName },
  );
}
