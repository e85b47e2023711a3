import type { AdapterConnection, TransactionAdapter } from '../adapter/adapter';
import { knownMemberOf, routerOf } from '../connection/router';
import { Session } from '../connection/session';
import { UNMANAGED } from '../connection/supervisor';
import { type Context, type ContextKey, currentContext } from '../context/context';
import { type Failure, IllegalTransactionStateError, ImplicitCommitError } from '../errors';
import { bindingFor, enclosingSessions } from '../transaction/bindings';
import type { Turn } from '../transaction/statement-queue';
import { type ActiveTransaction, activeTransactionIn } from '../transaction/active-transaction';
import type { Scope } from '../transaction/scope';
import { scopeClosed } from '../transaction/scope-errors';
import type { AtomicUnit } from '../transaction/atomic-unit';
import { startStallTimer } from './stall-timer';

/** Where one statement runs: its turn in a transaction, or a connection of its own. */
export interface StatementTarget {
  readonly session: Session;
  /** The scope that can interrupt the statement. */
  readonly scope: Scope | undefined;
  readonly turn: Turn | undefined;
  /**
   * Gives the connection if the statement may be sent in this very tick, or else a promise after which to ask
   * again. Throws or rejects if it may never be sent.
   */
  acquire(): AdapterConnection | Promise<unknown>;
  /** The failure to report, given the statement's own. */
  failureToReport(failure: Failure | undefined): Failure | undefined;
  /** Gives up the statement's turn or connection. Returns a promise if that takes time. */
  release(): Promise<unknown> | undefined;
}

/** Finds the target of a statement that is issued now. Throws if the statement may not run at all. */
export function targetFor(
  adapter: TransactionAdapter,
  context: Context,
  isCallback: boolean,
): StatementTarget {
  const router = routerOf(adapter);
  adapter = router?.memberFor(context) ?? adapter;
  const active = activeTransactionIn(context, adapter);
  if (active) return new TransactionTarget(adapter, active, isCallback);
  const scope = bindingFor(context, adapter)?.scope?.acceptingScope;
  checkAutocommit(adapter, scope?.name, context);
  const supervisor = scope?.supervisor ?? UNMANAGED;
  const setup = { adapter, name: scope?.name, supervisor, enclosing: enclosingSessions(context) };
  return new AutocommitTarget(router?.openSession(setup, context) ?? new Session(setup), scope);
}

/** Lifts `requireTransaction` for work that is outside a transaction on purpose, such as an ORM's migration. */
export const MAY_AUTOCOMMIT: ContextKey<boolean> = { fallback: false };

export function checkAutocommit(
  adapter: TransactionAdapter,
  transactionName?: string,
  context?: Context,
): void {
  adapter = knownMemberOf(adapter, context);
  if (!adapter.requireTransaction || (context ?? currentContext()).get(MAY_AUTOCOMMIT)) return;
  throw new IllegalTransactionStateError(
    `A statement was issued outside a transaction, and this ${adapter.name} adapter has requireTransaction ` +
      'set. Put it under transactional(), or use within(tx) if the context was lost.',
    { transactionName },
  );
}

class AutocommitTarget implements StatementTarget {
  readonly session: Session;
  readonly scope: Scope | undefined;
  readonly turn = undefined;

  constructor(session: Session, scope: Scope | undefined) {
    this.session = session;
    this.scope = scope;
  }

  acquire(): AdapterConnection | Promise<unknown> {
    return this.session.connection ?? this.session.connect();
  }

  failureToReport(failure: Failure | undefined): Failure | undefined {
    return failure;
  }

  release(): Promise<unknown> | undefined {
    return this.session.close();
  }
}

class TransactionTarget implements StatementTarget {
  readonly session: Session;
  readonly scope: Scope;
  readonly turn: Turn;
  readonly #adapter: TransactionAdapter;
  readonly #unit: AtomicUnit;
  readonly #isCallback: boolean;
  #hasAskedToOpen = false;
  #hasFlushed = false;
  #isEnlisting = false;
  #enlisted: AdapterConnection | undefined;

  constructor(adapter: TransactionAdapter, { scope, unit, queue }: ActiveTransaction, isCallback: boolean) {
    this.#adapter = adapter;
    this.#unit = unit;
    this.#isCallback = isCallback;
    this.scope = scope;
    this.session = unit.transaction.session;
    this.turn = queue.take();
    if (isCallback) unit.transaction.hasInnerQueues = true;
  }

  acquire(): AdapterConnection | Promise<unknown> {
    const { session, turn } = this;
    const firstWork = this.#unit.transaction.firstWork?.admit(turn.queue);
    if (firstWork) return firstWork;
    if (turn.state === 'waiting') return this.#waitForTurn();
    const opening = this.#hasAskedToOpen ? undefined : this.#unit.open();
    this.#hasAskedToOpen = true;
    if (opening) return opening;

    // A router's statement that was issued during its lookup is for whichever member that has found.
    const isOwn = this.#adapter === session.adapter || routerOf(this.#adapter) !== undefined;
    const depth = isOwn && !this.#isCallback ? (session.connection?.pipelineDepth ?? 1) : 1;
    if (!session.hasRoom(depth)) return session.changed();
    const ended = this.#unit.transaction.endedError();
    if (ended) throw ended;
    if (this.#unit.isUndone || session.isLeaving || !session.connection)
      throw scopeClosed(this.scope.name, undefined);

    const connection = isOwn ? session.connection : this.#enlisted;
    if (!connection) return Promise.resolve(session.sendCritical(() => this.#enlist()));
    // Users' code can reach the server directly, so commands that the adapter has deferred, such as BEGIN,
    // are sent first.
    if (this.#isCallback && !this.#hasFlushed && connection.flush) {
      this.#hasFlushed = true;
      return Promise.resolve(session.sendCritical(() => connection.flush?.()));
    }
    if (depth > 1) turn.queue.pass(turn);
    return connection;
  }

  failureToReport(failure: Failure | undefined): Failure | undefined {
    const ended = this.#unit.transaction.endedError();
    return ended && (!failure || ended instanceof ImplicitCommitError) ? { error: ended } : failure;
  }

  release(): undefined {
    // The enlistment is interrupted, or else the savepoint's rollback would wait for the member's pool.
    if (this.#isEnlisting && this.#unit.isUndone) void this.session.interrupt(this.session.connection);
    this.turn.queue.leave(this.turn);
  }

  async #enlist(): Promise<void> {
    const { adapter, connection } = this.session;
    this.#isEnlisting = true;
    this.#enlisted = await connection?.enlist?.(this.#adapter);
    this.#isEnlisting = false;
    if (this.#enlisted) return;
    throw new TypeError(
      `The ${adapter.name} adapter covers ${this.#adapter.name}, but enlisted no connection.`,
    );
  }

  #waitForTurn(): Promise<void> {
    return new Promise((resolve, reject) => {
      const stopTimer = this.#unit.transaction.hasInnerQueues
        ? startStallTimer(this.turn.queue, this.session, reject)
        : undefined;
      const onChange = (): void => {
        stopTimer?.();
        resolve();
      };
      this.turn.onChange = onChange;
    });
  }
}
