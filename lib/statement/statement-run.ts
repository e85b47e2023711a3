import type { Observer, Subscriber } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../adapter/adapter';
import type { Context } from '../context/context';
import { contextOf, observerFor } from '../context/subscribers';
import type { Failure } from '../errors';
import { Wakeup } from '../timing/wakeup';
import type { Member } from '../transaction/members';
import { type Venue, venueFor } from './venue';

/** What a statement does with the connection. */
export interface Task<Connection, T> {
  /** It runs users' code, which its scope must wait for before it prepares to commit. */
  readonly isErrand?: boolean;
  /** Resolves with the values to emit once the connection is free again. */
  perform(connection: Connection, venue: Venue, context: Context): Promise<readonly T[]>;
  /** The statement's scope is rolling back. Whatever must be cancelled has to be on the session by return. */
  stop?(): void;
}

/** One subscription to a statement: queued, then sent, then settled. */
export class StatementRun<Connection extends AdapterConnection, T> implements Member {
  readonly #task: Task<Connection, T>;
  readonly #observer: Observer<T>;
  readonly #venue: Venue;
  readonly #settled: Wakeup | undefined;
  #state: 'unsent' | 'sent' | 'settled' = 'unsent';
  #connection: AdapterConnection | undefined;

  constructor(adapter: TransactionAdapter<Connection>, task: Task<Connection, T>, subscriber: Subscriber<T>) {
    const context = contextOf(subscriber);
    this.#task = task;
    this.#observer = observerFor(subscriber);
    this.#venue = venueFor(adapter, context);
    if (task.isErrand) this.#settled = new Wakeup();
    this.#venue.scope?.admit(this);
    // In a transaction, a lost connection reaches the statement by way of its scope.
    if (!this.#venue.turn) this.#venue.session.onLost = (error) => void this.evict(() => error, { error });
    void this.#run(context);
  }

  get errand(): Promise<void> | undefined {
    return this.#settled?.wait();
  }

  /** Drops the statement if it is unsent. One that was sent finishes, unheard. */
  unsubscribe(): void {
    if (this.#state === 'unsent') void this.#settle();
  }

  evict(closed: () => unknown, reason: Failure | undefined): Promise<unknown> | undefined {
    if (this.#state === 'settled') return undefined;
    const { session, turn } = this.#venue;
    const error = reason && turn?.state !== 'waiting' ? reason.error : closed();
    let cancelling: Promise<void> | undefined;
    if (this.#state === 'sent') {
      this.#task.stop?.();
      cancelling = session.interrupt(this.#connection);
    }
    this.#state = 'settled';
    const settled = cancelling ? cancelling.then(() => this.#settle()) : Promise.resolve(this.#settle());
    // Users' code runs later, when the scope has stopped all its members.
    void settled.then(() => this.#deliver([], { error }));
    return settled;
  }

  async #run(context: Context): Promise<void> {
    let values: readonly T[] | undefined;
    let failure: Failure | undefined;
    try {
      values = await this.#venue.enter((connection) => {
        this.#state = 'sent';
        this.#connection = connection;
        return this.#task.perform(connection as Connection, this.#venue, context);
      });
    } catch (error) {
      failure = { error };
    }
    if (this.#state === 'settled') return;
    if (this.#state === 'sent') failure = this.#venue.review(failure);

    // The next statement wakes a tick later, so it is still unsent if this one's result ends the scope.
    const releasing = this.#settle();
    if (releasing) await releasing;
    this.#deliver(values ?? [], failure);
  }

  #deliver(values: readonly T[], failure: Failure | undefined): void {
    try {
      for (const value of failure ? [] : values) this.#observer.next(value);
      if (failure) this.#observer.error(failure.error);
      else this.#observer.complete();
    } catch (error) {
      // A finalizer threw. RxJS leaves the chain stuck after that, and the transaction would stay open.
      const { scope, session } = this.#venue;
      if (scope?.heir.isOpen) scope.heir.abort(error);
      else session.supervisor.report(error, 'a teardown', session.name);
    }
  }

  #settle(): Promise<unknown> | undefined {
    this.#state = 'settled';
    this.#venue.scope?.dismiss(this);
    this.#settled?.notify();
    return this.#venue.leave();
  }
}
