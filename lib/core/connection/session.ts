import type { AdapterConnection, TransactionAdapter, TransactionTrouble } from '../adapter/adapter';
import type { Failure } from '../errors';
import type { Observation } from '../events/observation';
import type { Trace } from '../events/tracing';
import { cleanUp, finishesWithin } from '../timing/deadline';
import { ConditionVariable } from '../timing/condition-variable';
import { Lease, type LeaseHolder } from './lease';
import type { Borrower } from './deadlock-detector';
import type { Supervisor } from './supervisor';

/** Milliseconds before the first cancel request. Most statements end before a request could reach them. */
const FIRST_CANCEL_DELAY = 5;
const LONGEST_CANCEL_DELAY = 400;

const SEVERITY = { failed: 1, 'rolled-back': 2, committed: 3 };

export interface SessionSetup {
  readonly adapter: TransactionAdapter;
  readonly name: string | undefined;
  readonly supervisor: Supervisor;
  readonly enclosing: readonly Session[];
}

/** The connection of one transaction or autocommit statement, and what is in flight on it. */
export class Session implements LeaseHolder {
  adapter: TransactionAdapter;
  /** Set until a router has found the member. Meanwhile `adapter` is the router. Rejects if there is none. */
  lookup: Promise<void> | undefined;
  readonly name: string | undefined;
  readonly supervisor: Supervisor;
  enclosing: readonly Borrower[];
  connection: AdapterConnection | undefined;
  /**
   * Why the connection cannot be trusted. Once this is set, nothing is sent and the connection is destroyed.
   */
  fault: Failure | undefined;
  /** Users' code was cut off from the connection, and may not have undone its locks and settings. */
  isDirty = false;
  observation: Observation | undefined;
  /** The trace of the session's own transaction, or else of the transaction in whose scope it runs. */
  #trace: Trace | undefined;
  #onLost: ((error: unknown) => void) | undefined;
  #onDiscarded: (() => void) | undefined;
  #leases: Pick<Lease, 'trouble' | 'withdraw' | 'release'>[] = [];
  readonly #changed = new ConditionVariable();
  #state: 'open' | 'leaving' | 'closed' = 'open';
  /** The operations in flight, and how many of them are plain statements. */
  #running = 0;
  #statements = 0;
  #cancelling: Promise<void> | undefined;
  #closing: Promise<unknown> | undefined;
  /** What `trouble` was when the connections were released. */
  #lastTrouble: TransactionTrouble | undefined;

  constructor({ adapter, name, supervisor, enclosing }: SessionSetup) {
    this.adapter = adapter;
    this.name = name;
    this.supervisor = supervisor;
    this.enclosing = enclosing;
    for (const outer of enclosing) this.#trace = outer.#trace ?? this.#trace;
  }

  get isLeaving(): boolean {
    return this.#state !== 'open';
  }

  /** An operation or a cancel request is in flight. Nothing may be sent until this is false. */
  get isBusy(): boolean {
    return !this.fault && (this.#running > 0 || this.#cancelling !== undefined);
  }

  /**
   * The most severe trouble on the session's own connection, or on one that it borrowed from a member
   * adapter.
   */
  get trouble(): TransactionTrouble | undefined {
    let worst = this.#lastTrouble;
    for (const { trouble } of this.#leases) {
      if (trouble && (!worst || SEVERITY[trouble.kind] > SEVERITY[worst.kind])) worst = trouble;
    }
    return worst;
  }

  /** Sets the callbacks for a connection that fails, or is discarded, while work still needs it. */
  listen(onLost: (error: unknown) => void, onDiscarded?: () => void): void {
    this.#onLost = onLost;
    this.#onDiscarded = onDiscarded;
  }

  /** Publishes the start of the session's transaction. */
  observe(observation: Observation, callSite: string | undefined): void {
    this.observation = observation;
    observation.start(this.#trace, callSite);
    this.#trace = observation.trace ?? this.#trace;
  }

  /** Calls the driver under the transaction's span, whoever's code or event led to the call. */
  callDriver<Argument, Result>(call: (argument: Argument) => Result, argument: Argument): Result {
    return this.#trace ? this.#trace.enter(call, argument) : call(argument);
  }

  /** Whether a statement may be sent on a connection that takes `depth` of them at once. */
  hasRoom(depth: number): boolean {
    return !this.isBusy || (!this.#cancelling && this.#running === this.#statements && this.#running < depth);
  }

  /** Resolves when `isBusy` may have changed. */
  changed(): Promise<void> {
    return this.#changed.wait();
  }

  connect(): Promise<AdapterConnection> {
    return this.borrow(this.adapter);
  }

  /** A lease calls this in the tick in which it gets its connection. The first one is the session's own. */
  adopt(connection: AdapterConnection, adapter: TransactionAdapter): void {
    if (adapter === this.adapter) this.connection ??= connection;
  }

  borrow<Connection extends AdapterConnection>(adapter: TransactionAdapter<Connection>): Promise<Connection> {
    if (this.#state === 'closed') return Promise.reject(new Error('The transaction has ended.'));
    const lease = new Lease(adapter, this);
    this.#leases.push(lease);
    return lease.granted;
  }

  startStatement(): void {
    this.#statements++;
    this.#running++;
  }

  endStatement(): void {
    this.#statements--;
    this.#end();
  }

  /** Runs an operation that has the connection to itself. Returns a promise only if it takes time. */
  send(
    operation: () => Promise<void> | void,
    onError: (error: unknown) => void = rethrow,
  ): Promise<void> | undefined {
    let sending: Promise<void> | void;
    const fail = (error: unknown): void => {
      try {
        onError(error);
      } finally {
        this.#end();
      }
    };
    this.#running++;
    try {
      sending = this.callDriver(operation, undefined);
    } catch (error) {
      return Promise.resolve().then(() => fail(error));
    }
    if (sending) return Promise.resolve(sending).then(() => this.#end(), fail);
    this.#running--;
    return undefined;
  }

  /**
   * Sends a command that the transaction cannot do without. If it fails, the connection is marked as lost
   * before anything else can be sent.
   */
  sendCritical(operation: () => Promise<void> | void): Promise<void> | undefined {
    return this.send(operation, (error) => this.lose(error));
  }

  /** Stops the running operation on the server, or else gives up the connection. Never rejects. */
  interrupt(connection: AdapterConnection | undefined): Promise<void> | undefined {
    if (!this.isBusy) return undefined;
    return (this.#cancelling ??= cleanUp('Cancelling the statement', this.#cancelUntilStopped(connection))
      .catch((error: unknown) => this.discard(error, 'cancelling a statement'))
      .finally(() => this.#endCancelling()));
  }

  /**
   * Like `interrupt`, but keeps the connection for as long as the operation goes on. It is for one that may
   * commit, whose reply is the only way to learn the outcome.
   */
  askToStop(): void {
    if (!this.isBusy) return;
    this.#cancelling ??= this.#cancelUntilStopped(this.connection)
      .catch((error: unknown) => {
        // The request may yet arrive, and would stop the next borrower's statement.
        this.isDirty = true;
        this.supervisor.report(error, 'cancelling a statement', this.name);
      })
      .finally(() => this.#endCancelling());
  }

  /** The connection failed by itself. */
  lose(error: unknown): void {
    if (this.fault || this.#state === 'closed') return;
    this.fault = { error };
    this.#changed.notify();
    if (this.#state === 'open') this.#onLost?.(error);
  }

  /**
   * Destroys the connection after a clean-up has failed. `error` goes to `onError`, so that it does not hide
   * the error that caused the clean-up.
   */
  discard(error: unknown, during: string): void {
    if (this.#state === 'closed') return;
    this.fault ??= { error };
    this.supervisor.report(error, during, this.name);
    // The original error gets this turn of the event loop to reach the transaction's owner first.
    if (this.#state === 'open' && this.#onDiscarded) setImmediate(this.#onDiscarded);
    void this.close();
  }

  /** Starts to end the session. It stops waiting for connections, and no longer counts in a deadlock. */
  leave(): void {
    if (this.#state !== 'open') return;
    this.#state = 'leaving';
    this.enclosing = [];
    this.withdraw();
  }

  /** Stops waiting for the connections that have not come yet. */
  withdraw(): void {
    for (const lease of this.#leases) lease.withdraw();
  }

  /** Releases every connection, once. Returns a promise if that takes time. */
  close(): Promise<unknown> | undefined {
    if (this.#state === 'closed') return this.#closing;
    this.leave();
    const destroy = this.fault !== undefined || this.isBusy || this.isDirty;
    this.#state = 'closed';
    this.#lastTrouble = this.trouble;
    // A context can outlive the session. It must not keep promises and timers, which keep earlier contexts.
    this.connection = this.#trace = this.#onLost = this.#onDiscarded = undefined;
    this.#changed.notify();
    const releasing: Promise<void>[] = [];
    for (const lease of this.#leases) {
      const pending = lease.release(destroy);
      if (pending) releasing.push(pending);
    }
    // Releasing can cause trouble too, if it destroys a connection whose running statement may commit.
    this.#lastTrouble = this.trouble;
    this.#leases = [];
    if (releasing.length > 0) this.#closing = Promise.all(releasing).then(() => (this.#closing = undefined));
    return this.#closing;
  }

  #end(): void {
    this.#running--;
    this.#changed.notify();
  }

  #endCancelling(): void {
    this.#cancelling = undefined;
    this.#changed.notify();
  }

  /** Repeats the cancel request, because the server ignores one that arrives ahead of its statement. */
  async #cancelUntilStopped(connection: AdapterConnection | undefined): Promise<void> {
    const isRunning = (): boolean => this.#running > 0 && !this.fault;
    for (let delay = FIRST_CANCEL_DELAY; isRunning(); delay = Math.min(delay * 4, LONGEST_CANCEL_DELAY)) {
      await finishesWithin(delay, this.changed());
      if (isRunning()) await this.callDriver(() => connection?.cancel?.(), undefined);
    }
  }
}

function rethrow(error: unknown): never {
  throw error;
}
