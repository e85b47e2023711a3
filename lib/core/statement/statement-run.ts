import type { Observer } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../adapter/adapter';
import { applyIn, type Context } from '../context/context';
import type { Failure } from '../errors';
import { ConditionVariable } from '../timing/condition-variable';
import type { ScopeTask } from '../transaction/scope-tasks';
import { type StatementTarget, targetFor } from './statement-target';

/** The result of a task that has nothing to emit. */
export const NO_VALUE: unique symbol = Symbol('no value');

/** What a plain statement does with the connection. */
type Operation<Connection, T> = (connection: Connection) => PromiseLike<T> | T;

/**
 * A statement that runs users' code, which its scope must wait for before it prepares to commit. It has the
 * connection to itself, and tells the session when something is in flight.
 */
export interface CallbackTask<Connection, T> {
  /** Gives the value to emit once the connection is free again. */
  perform(connection: Connection, target: StatementTarget, context: Context): Promise<T | typeof NO_VALUE>;
  /**
   * Called when the statement's scope rolls back. Before it returns, every operation that must be cancelled
   * has to be registered with the session.
   */
  stop(): void;
}

type Work<Connection, T> = Operation<Connection, T> | CallbackTask<Connection, T>;

/**
 * One subscription to a statement: queued, then sent, then settled. It is written with callbacks, because
 * under AsyncLocalStorage the promises of `async` functions would be most of what a statement costs.
 */
export class StatementRun<Connection extends AdapterConnection, T> implements ScopeTask {
  readonly #work: Work<Connection, T>;
  readonly #observer: Observer<T>;
  readonly #context: Context;
  readonly #target: StatementTarget;
  readonly #settled: ConditionVariable | undefined;
  #state: 'unsent' | 'sent' | 'settled' = 'unsent';
  #connection: AdapterConnection | undefined;

  constructor(
    adapter: TransactionAdapter<Connection>,
    work: Work<Connection, T>,
    observer: Observer<T>,
    context: Context,
  ) {
    this.#work = work;
    this.#observer = observer;
    this.#context = context;
    this.#target = targetFor(adapter, this.#context, typeof work !== 'function');
    if (typeof work !== 'function') this.#settled = new ConditionVariable();
    this.#target.scope?.addTask(this);
    // In a transaction, a lost connection reaches the statement by way of its scope.
    if (!this.#target.turn)
      this.#target.session.listen((error) => void this.terminate(() => error, { error }));
    this.#advance();
  }

  get runningCallback(): Promise<void> | undefined {
    return this.#settled?.wait();
  }

  /** Drops the statement if it is unsent. A statement that was sent finishes, and its result is dropped. */
  unsubscribe(): void {
    if (this.#state === 'unsent') void this.#settle();
  }

  terminate(closed: () => unknown, reason: Failure | undefined): Promise<unknown> | undefined {
    if (this.#state === 'settled') return undefined;
    const { session, turn } = this.#target;
    const error = reason && turn?.state !== 'waiting' ? reason.error : closed();
    let cancelling: Promise<void> | undefined;
    if (this.#state === 'sent') {
      if (typeof this.#work !== 'function') this.#work.stop();
      cancelling = session.interrupt(this.#connection);
    }
    this.#state = 'settled';
    const settled = cancelling ? cancelling.then(() => this.#settle()) : Promise.resolve(this.#settle());
    // Users' code runs later, when the scope has stopped all its tasks.
    void settled.then(() => this.#deliver(NO_VALUE, { error }));
    return settled;
  }

  /**
   * Sends the statement in the same tick in which its target gives the connection. The statement never
   * settles in that tick.
   */
  #advance(): void {
    if (this.#state !== 'unsent') return;
    try {
      const entry = this.#target.acquire();
      if (entry instanceof Promise) {
        entry.then(
          () => this.#advance(),
          (error: unknown) => this.#finish(NO_VALUE, { error }),
        );
        return;
      }
      this.#state = 'sent';
      this.#connection = entry;
      Promise.resolve(this.#perform(entry as Connection)).then(
        (value) => this.#finish(value, undefined),
        (error: unknown) => this.#finish(NO_VALUE, { error }),
      );
    } catch (error) {
      queueMicrotask(() => this.#finish(NO_VALUE, { error }));
    }
  }

  #perform(connection: Connection): PromiseLike<T | typeof NO_VALUE> | T {
    const work = this.#work;
    if (typeof work !== 'function') return this.#performCallback(work, connection);
    this.#target.session.startStatement();
    return this.#target.session.callDriver(work, connection);
  }

  #performCallback(
    callback: CallbackTask<Connection, T>,
    connection: Connection,
  ): Promise<T | typeof NO_VALUE> {
    return this.#target.session.callDriver(
      (lent) => callback.perform(lent, this.#target, this.#context),
      connection,
    );
  }

  #finish(value: T | typeof NO_VALUE, own: Failure | undefined): void {
    if (this.#connection && typeof this.#work === 'function') this.#target.session.endStatement();
    if (this.#state === 'settled') return;
    const failure = this.#state === 'sent' ? this.#target.failureToReport(own) : own;

    // The next statement wakes a tick later, so it is still unsent if this one's result ends the scope.
    const releasing = this.#settle();
    if (releasing) void releasing.then(() => this.#deliver(value, failure));
    else this.#deliver(value, failure);
  }

  #deliver(value: T | typeof NO_VALUE, failure: Failure | undefined): void {
    try {
      applyIn(this.#context, notify<T>, this.#observer, value, failure);
    } catch (error) {
      // A finalizer threw. RxJS leaves the chain stuck after that, and the transaction would stay open.
      const { scope, session } = this.#target;
      if (scope?.effectiveScope.isOpen) scope.effectiveScope.abort(error);
      else session.supervisor.report(error, 'a teardown', session.name);
    }
  }

  #settle(): Promise<unknown> | undefined {
    this.#state = 'settled';
    this.#target.scope?.removeTask(this);
    this.#settled?.notify();
    return this.#target.release();
  }
}

function notify<T>(observer: Observer<T>, value: T | typeof NO_VALUE, failure: Failure | undefined): void {
  if (failure) {
    observer.error(failure.error);
    return;
  }
  if (value !== NO_VALUE) observer.next(value);
  observer.complete();
}
