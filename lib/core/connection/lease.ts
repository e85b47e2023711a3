import type {
  AdapterConnection,
  ConnectionHost,
  TransactionAdapter,
  TransactionTrouble,
} from '../adapter/adapter';
import { acquireTimeoutOf } from '../adapter/adapter-options';
import { Context, runIn } from '../context/context';
import { CannotCreateTransactionError, PoolDeadlockError } from '../errors';
import type { Observation } from '../events/observation';
import { untraced } from '../events/tracing';
import { cleanUp, finishesWithin } from '../timing/deadline';
import { type Borrower, type Claim, DeadlockDetector } from './deadlock-detector';
import { LeaseCount } from './lease-count';
import type { Supervisor } from './supervisor';

/** What `granted` rejects with after `withdraw()`. */
export const WITHDRAWN: Error = new Error('The connection is no longer needed.');

/** The session that a lease works for. */
export interface LeaseHolder extends Borrower, Pick<ConnectionHost, 'borrow'> {
  readonly name: string | undefined;
  readonly supervisor: Supervisor;
  readonly observation: Observation | undefined;
  adopt(connection: AdapterConnection, adapter: TransactionAdapter): void;
  lose(error: unknown): void;
}

/** One connection, from the request to the pool until its one release. */
export class Lease<Connection extends AdapterConnection = AdapterConnection>
  implements Claim, ConnectionHost
{
  readonly borrower: LeaseHolder;
  /** Resolves with the connection. Rejects as soon as the lease stops waiting, whatever the pool does. */
  readonly granted: Promise<Connection>;
  readonly #adapter: TransactionAdapter<Connection>;
  readonly #detector: DeadlockDetector | undefined;
  readonly #count: LeaseCount | undefined;
  readonly #enclosing: readonly Borrower[];
  readonly #timer: NodeJS.Timeout;
  #state: 'waiting' | 'held' | 'over' = 'waiting';
  #isLost = false;
  #grant!: (connection: Connection) => void;
  #refuse!: (error: unknown) => void;
  #request: Promise<void> | undefined;
  #connection: Connection | undefined;
  #abandoned: AbortController | undefined;
  #released: Promise<void> | undefined;

  constructor(adapter: TransactionAdapter<Connection>, borrower: LeaseHolder) {
    this.#adapter = adapter;
    this.borrower = borrower;
    this.#enclosing = borrower.enclosing;
    this.granted = new Promise((resolve, reject) => {
      this.#grant = resolve;
      this.#refuse = reject;
    });
    this.#timer = setTimeout(() => this.#timeOut(), acquireTimeoutOf(adapter));
    this.#count = LeaseCount.of(adapter);
    this.#count?.add();
    borrower.observation?.startWaiting();
    this.#detector = adapter.capacity && DeadlockDetector.of(adapter.capacity);
    this.#detector?.wait(this, this.#enclosing);
    if (this.#state === 'waiting') this.#request = withoutContext(() => this.#connect());
  }

  get trouble(): TransactionTrouble | undefined {
    return this.#connection?.trouble;
  }

  get signal(): AbortSignal {
    this.#abandoned ??= new AbortController();
    if (this.#state === 'over' && !this.#connection) this.#abandoned.abort();
    return this.#abandoned.signal;
  }

  borrow<Member extends AdapterConnection>(member: TransactionAdapter<Member>): Promise<Member> {
    return this.borrower.borrow(member);
  }

  lost(error: unknown): void {
    this.#isLost = true;
    if (this.#state === 'over') return;
    if (this.#state === 'waiting') this.#giveUp(error);
    else void this.release(true);
    this.borrower.lose(error);
  }

  deadlocked(poolSize: number): void {
    this.#giveUp(
      new PoolDeadlockError(
        `Every connection of the ${this.#adapter.name} pool (${poolSize}) is held by a transaction that is ` +
          'waiting for another one. Enlarge the pool, give REQUIRES_NEW and NOT_SUPPORTED work a pool of ' +
          'its own, or move that work to an afterCommit hook.',
        { transactionName: this.borrower.name },
      ),
    );
  }

  /** Stops waiting, if the connection has not come yet. */
  withdraw(): void {
    if (this.#state === 'waiting') this.#giveUp(WITHDRAWN);
  }

  /** Gives the connection back, or stops waiting for it. Returns a promise if the adapter takes time. */
  release(destroy: boolean): Promise<void> | undefined {
    this.withdraw();
    if (this.#state === 'held' && this.#connection) {
      this.#state = 'over';
      this.#detector?.release(this);
      this.#released = this.#giveBack(this.#connection, destroy);
      this.#count?.remove(this.#released);
    }
    return this.#released;
  }

  #connect(): Promise<void> | undefined {
    const fail = (error: unknown): void => this.#giveUp(error);
    try {
      return Promise.resolve(this.#adapter.connect(this)).then(
        (connection) => this.#accept(connection),
        fail,
      );
    } catch (error) {
      fail(error);
      return undefined;
    }
  }

  #accept(connection: Connection): Promise<void> | undefined {
    if (this.#state !== 'waiting') return this.#giveBack(connection, this.#isLost);
    this.#stopWaiting('held');
    this.#connection = connection;
    this.borrower.adopt(connection, this.#adapter);
    this.#grant(connection);
    this.#detector?.hold(this);
    return undefined;
  }

  #timeOut(): void {
    this.#giveUp(
      new CannotCreateTransactionError(
        `No ${this.#adapter.name} connection came within ${acquireTimeoutOf(this.#adapter)} ms. Check that ` +
          'the server can be reached and what holds the pool, or raise the pool size or acquireTimeout.',
        { transactionName: this.borrower.name },
      ),
    );
  }

  #giveUp(error: unknown): void {
    if (this.#state !== 'waiting') return;
    this.#stopWaiting('over');
    this.#count?.remove();
    this.#refuse(error);
    this.#abandoned?.abort();
    if (!this.#request) return;
    // The pool may be opening a connection for this request, so drain() waits until that connection has
    // arrived and been released.
    const { supervisor } = this.borrower;
    supervisor.hold();
    void finishesWithin(acquireTimeoutOf(this.#adapter), this.#request).then(() => supervisor.release());
  }

  #stopWaiting(next: 'held' | 'over'): void {
    this.#state = next;
    this.borrower.observation?.stopWaiting();
    // Node.js keeps the timer list of a duration whose last timer was unreferenced, so the next lease does
    // not have to create that list again.
    clearTimeout(this.#timer.unref());
    this.#detector?.stopWaiting(this, this.#enclosing);
  }

  #giveBack(connection: Connection, destroy: boolean): Promise<void> | undefined {
    const report = (error: unknown): void =>
      this.borrower.supervisor.report(error, 'releasing the connection', this.borrower.name);
    try {
      const releasing = withoutContext(() => connection.release(destroy));
      if (releasing) return cleanUp('The release', releasing).catch(report);
    } catch (error) {
      report(error);
    }
    return undefined;
  }
}

/**
 * Calls the pool with no context and no span. A socket keeps the ones that it was opened in for life, and
 * must not keep this transaction's.
 */
function withoutContext<T>(action: () => T): T {
  return runIn(Context.EMPTY, untraced(action));
}
