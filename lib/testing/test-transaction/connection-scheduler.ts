import { setImmediate as nextTurn } from 'node:timers/promises';
import { noop } from 'rxjs';
import type { AdapterConnection, ConnectionHost } from '../../core/adapter/adapter';
import { Lease } from '../../core/connection/lease';
import { Session } from '../../core/connection/session';
import { CannotCreateTransactionError, describeTransaction, TransactionClosedError } from '../../core/errors';
import { ConditionVariable } from '../../core/timing/condition-variable';
import { proxyConnection } from './connection-proxy';
import type { SharedConnection } from './shared-connection';
import { SavepointConnection } from './savepoint-connection';

interface Request {
  readonly host: ConnectionHost;
  readonly session: Session | undefined;
  readonly enclosing: readonly unknown[];
}

interface Holder extends Request {
  readonly connection: SavepointConnection;
  /** Its savepoint is in place, so that another can go on top. */
  isReady: boolean;
}

/**
 * How many schedulers are holding each session back. A composite adapter's session can be held back by the
 * test transactions of several members.
 */
const heldBack = new WeakMap<Session, number>();

/**
 * Decides which work has the shared connection. Savepoints nest and cannot interleave, so independent work
 * takes turns. Only work that is opened inside the current holder may go on top of it, and the holder is
 * paused meanwhile.
 */
export class ConnectionScheduler {
  readonly #shared: SharedConnection;
  readonly #pauseLimit: number;
  readonly #waiting: Request[] = [];
  /** The holders, from the outermost to the innermost. Only the last may send. */
  readonly #holders: Holder[] = [];
  readonly #changed = new ConditionVariable();
  #state: 'opening' | 'open' | 'closed' = 'opening';

  constructor(shared: SharedConnection, pauseLimit: number) {
    this.#shared = shared;
    this.#pauseLimit = pauseLimit;
  }

  /** The work that has the connection or waits for it, in words. */
  get openWork(): string[] {
    return [...this.#holders, ...this.#waiting].map(({ session }) =>
      session?.name === undefined
        ? 'a statement or an unnamed transaction'
        : describeTransaction(session.name),
    );
  }

  /** Until this is called, every request waits. */
  open(): void {
    this.#state = 'open';
    this.#changed.notify();
  }

  /** From here on, requests are refused. */
  close(): void {
    this.#state = 'closed';
  }

  async connect(host: ConnectionHost): Promise<AdapterConnection> {
    const session = host instanceof Lease && host.borrower instanceof Session ? host.borrower : undefined;
    const request = { host, session, enclosing: session?.enclosing ?? [] };
    const { signal } = host;
    signal.addEventListener('abort', () => this.#changed.notify());
    this.#waiting.push(request);
    try {
      for (;;) {
        this.#shared.check();
        if (this.#state === 'closed') throw tooLate(session?.name);
        signal.throwIfAborted();
        const obstacle = this.#waitFor(request);
        if (!obstacle) break;
        await obstacle;
      }
    } finally {
      this.#waiting.splice(this.#waiting.indexOf(request), 1);
      this.#changed.notify();
    }
    return this.#admit(request);
  }

  /** Resolves when no work is open, and the work that ended last has started no more. */
  async idle(): Promise<void> {
    do {
      while (this.openWork.length > 0) await this.#changed.wait();
      await nextTurn();
    } while (this.openWork.length > 0);
  }

  /** Fails all open work. The shared connection must have its failure by now. */
  failAll(error: Error): void {
    for (const { host } of this.#holders.toReversed()) host.lost(error);
    this.#changed.notify();
  }

  #waitFor(request: Request): Promise<unknown> | undefined {
    const top = this.#holders.at(-1);
    const outer = top?.session;
    const mayGo = ({ enclosing }: Request): boolean =>
      !top || (top.isReady && enclosing.includes(outer) && !outer?.isLeaving && !top.connection.isReleased);
    if (this.#state !== 'open' || this.#waiting.find(mayGo) !== request) return this.#changed.wait();
    const isSending = outer?.isBusy && !heldBack.get(outer);
    return isSending ? Promise.race([outer.changed(), this.#changed.wait()]) : undefined;
  }

  async #admit(request: Request): Promise<AdapterConnection> {
    const shared = this.#shared;
    const outer = this.#holders.at(-1);
    const below = this.#holders.map((holder) => holder.connection);
    const connection = new SavepointConnection(shared, below);
    const holder = { ...request, connection, isReady: false };
    this.#holders.push(holder);

    const done = outer ? this.#holdBack(outer, holder) : connection.closed;
    connection.outerResumed = done.then(() => {
      this.#holders.splice(this.#holders.indexOf(holder), 1);
      this.#changed.notify();
    });
    try {
      await outer?.connection.pause();
      await connection.open();
    } catch (error) {
      void connection.release(false);
      throw error;
    }
    holder.isReady = true;
    this.#changed.notify();
    return proxyConnection(connection, shared);
  }

  /**
   * Keeps the outer session busy until the inner connection has closed, so that the core starts nothing on
   * it.
   */
  async #holdBack(outer: Holder, inner: Holder): Promise<void> {
    const session = outer.session as Session;
    const limit = this.#pauseLimit;
    const timer = setTimeout(() => inner.host.lost(heldUp(limit, inner.session?.name)), limit);
    const count = (change: number): unknown => heldBack.set(session, (heldBack.get(session) ?? 0) + change);
    count(1);
    await session.send(async () => {
      await inner.connection.closed;
      clearTimeout(timer);
      await outer.connection.resume();
      count(-1);
    }, noop);
  }
}

function heldUp(limit: number, transactionName: string | undefined): Error {
  return new CannotCreateTransactionError(
    `An inner transaction or statement held up the transaction around it for ${limit} ms. In a test ` +
      'transaction the two share a connection, so the inner one must not wait for work of the outer one.',
    { transactionName },
  );
}

function tooLate(transactionName: string | undefined): Error {
  return new TransactionClosedError(
    'The test transaction was ending, so nothing was sent. Wait for this work before end().',
    { transactionName },
  );
}
