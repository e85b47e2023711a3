import type { AbstractCursor, ClientSession, MongoClient } from 'mongodb';
import { noop } from 'rxjs';
import type {
  AdapterConnection,
  CommitReply,
  TransactionDefinition,
  TransactionTrouble,
} from '../../core/adapter/adapter';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import { causesOf } from '../../core/errors';
import { transactionLeftOpen } from '../../core/statement/connection-errors';
import type { Loan } from '../../core/statement/lend';
import { CLEAN_UP_TIMEOUT, finishesWithin } from '../../core/timing/deadline';
import { abortSession } from './abort';
import { commitSession } from './commit';
import { checkDeployment, isKnownCapable } from './deployment';
import { killCursor, takeCursors } from './driver';
import { isDriverError, labelIfTransient, markUnrepeatable } from './driver-errors';
import { type SessionOwner, LentSession } from './lent-session';
import { type MongoSettings, transactionOptionsOf } from './mongo-options';
import { MongoSession } from './mongo-session';
import { notAnswered, useInReadOnly, useOnUnknownDriver, writeInReadOnly } from './mongo-errors';

/** How long killSessions gets to stop an operation before its socket is closed, which costs a new login. */
const KILL_GRACE = 250;

/** What binds one of the driver's operations to a connection. */
export interface OperationBinding {
  readonly signal: AbortSignal;
  readonly session?: ClientSession;
}

/** One `ClientSession`. The driver picks a socket from its own pool for each operation. */
export class MongoConnection implements AdapterConnection, SessionOwner {
  definition: TransactionDefinition | undefined;
  trouble: TransactionTrouble | undefined;
  /** The driver's client keeps a cursor until it is closed. */
  readonly cursors: Set<AbstractCursor> = new Set();
  readonly #client: MongoClient;
  readonly #settings: MongoSettings;
  #state: 'autocommit' | 'open' | 'ending' | 'released' = 'autocommit';
  #session: MongoSession | undefined;
  #lent: LentSession | undefined;
  #isCommitted = false;
  /** Whether the release must abort. Outside a transaction, a `use()` callback may have begun its own. */
  #mayBeOpen = false;
  #committing: AbortController | undefined;
  #aborting: Promise<void> | undefined;
  #controller: AbortController | undefined;
  #running: { readonly controller: AbortController; readonly ended: Promise<unknown> } | undefined;

  constructor(client: MongoClient, settings: MongoSettings) {
    this.#client = client;
    this.#settings = settings;
  }

  get isInTransaction(): boolean {
    return this.definition !== undefined;
  }

  get isEnding(): boolean {
    return this.#state === 'ending' || this.#state === 'released';
  }

  async begin(definition: TransactionDefinition): Promise<void> {
    this.definition = definition;
    if (!isKnownCapable(this.#client)) {
      const limit = acquireTimeoutOf(this.#settings);
      await this.run(({ signal }) => checkDeployment(this.#client, limit, signal, definition.name));
    }
    if (this.#state === 'released') return;
    this.#state = 'open';
    this.#mayBeOpen = true;
    this.#openSession().native.startTransaction();
  }

  async commit(): Promise<CommitReply> {
    const session = this.#session as MongoSession;
    this.#state = 'ending';
    if (this.#lent && session.hasUnansweredOperation) {
      session.kill();
      await this.#tryToAbort();
      return { outcome: 'rolled-back', error: notAnswered(this.definition?.name) };
    }
    try {
      const { signal } = (this.#committing = new AbortController());
      const reply = await commitSession(session, acquireTimeoutOf(this.#settings), signal);
      this.#mayBeOpen = false;
      this.#isCommitted = reply.outcome === 'committed';
      return reply;
    } catch (error) {
      markUnrepeatable(error);
      await this.#tryToAbort();
      throw error;
    }
  }

  rollback(): Promise<void> {
    this.#state = 'ending';
    return this.#abort();
  }

  /** Stops the running operation. That ends the whole transaction, since MongoDB has no savepoint to go back to. */
  async cancel(): Promise<void> {
    const running = this.#running;
    if (!running) return;
    this.#session?.kill();
    if (!this.#session || !(await finishesWithin(KILL_GRACE, running.ended))) running.controller.abort();
  }

  /** Runs one operation. A cursor brings its own `controller`, since it can outlast the connection. */
  async run<T>(
    operation: (binding: OperationBinding) => Promise<T> | T,
    controller = (this.#controller ??= new AbortController()),
  ): Promise<T> {
    let end: (value?: unknown) => void = noop;
    this.#running = { controller, ended: new Promise((resolve) => (end = resolve)) };
    try {
      const { signal } = controller;
      return await operation(this.isInTransaction ? { signal, session: this.#session?.native } : { signal });
    } catch (error) {
      this.#fail(error);
      throw error;
    } finally {
      this.#running = undefined;
      end();
    }
  }

  /** MongoDB has no read-only transactions, so the adapter refuses the write itself. */
  refuseIfReadOnly(method: string): void {
    if (this.definition?.readOnly) throw writeInReadOnly(method, this.definition.name);
  }

  lend(
    whyRefused: () => Error | undefined,
    transactionOfCaller: () => TransactionDefinition | undefined,
  ): Loan<ClientSession> {
    const name = this.definition?.name;
    if (this.definition?.readOnly) throw useInReadOnly(name);
    const session = this.#openSession();
    if (this.isInTransaction && !session.isDriverKnown) throw useOnUnknownDriver(name);
    const lent = (this.#lent ??= new LentSession(session, this, transactionOfCaller));
    lent.loans.push(whyRefused);
    return {
      native: lent.guard,
      interrupt: () => {
        this.#mayBeOpen = true;
        session.kill();
      },
      fail: (error) => {
        this.#mayBeOpen = true;
        const cause = causesOf(error).find(isDriverError);
        if (cause) this.#fail(error, lent.mayHaveCaused(cause));
      },
      end: () => {
        lent.loans.splice(lent.loans.indexOf(whyRefused), 1);
        if (this.isInTransaction || !session.native.inTransaction()) return Promise.resolve();
        this.#mayBeOpen = true;
        return Promise.reject(transactionLeftOpen());
      },
    };
  }

  /**
   * Aborts again if a reply comes after the abort, since an operation that the abort overtook may have begun the
   * transaction.
   */
  onReply(): void {
    const session = this.#session;
    if (!session || !this.#aborting) return;
    session.kill();
    this.#aborting.finally(() => abortSession(session)).catch(noop);
  }

  release(): void {
    this.#state = 'released';
    if (this.#mayBeOpen) this.#committing?.abort();
    this.#running?.controller.abort();
    if (!this.#isCommitted) this.#lent?.documents.markRolledBack();
    if (this.#session) this.#endSession(this.#session).catch(noop);
  }

  #openSession(): MongoSession {
    return (this.#session ??= new MongoSession(
      this.#client,
      transactionOptionsOf(this.#client, this.#settings, this.definition?.isolation),
    ));
  }

  /** Nobody waits for this, and each of its steps has a time limit. */
  async #endSession(session: MongoSession): Promise<void> {
    const { native } = session;
    const unread = this.#lent ? takeCursors(this.#client, this.#lent.guard) : [];
    if (this.#mayBeOpen) await this.#abort().catch(noop);
    // The server closes a transaction's cursors when the transaction ends.
    if (!this.isInTransaction && unread.length > 0) {
      const killing = Promise.allSettled(unread.map((cursor) => killCursor(cursor, native)));
      if (!(await finishesWithin(CLEAN_UP_TIMEOUT, killing))) session.preventReuse();
    }
    await native.endSession().catch(noop);
    for (const cursor of this.cursors) cursor.close().catch(noop);
    this.cursors.clear();
  }

  #abort(): Promise<void> {
    return (this.#aborting ??= this.#session ? abortSession(this.#session) : Promise.resolve());
  }

  /**
   * Waits a while for the abort before the caller gets its error. If the abort takes longer, it goes on after the
   * release.
   */
  async #tryToAbort(): Promise<void> {
    await finishesWithin(CLEAN_UP_TIMEOUT, this.#abort()).catch(noop);
  }

  /** The server aborts on most errors, and after a network error nobody knows whether the write was made. */
  #fail(cause: unknown, isOfSession = true): void {
    if (this.isInTransaction && isOfSession) labelIfTransient(cause);
    else markUnrepeatable(cause);
    if (this.#state === 'open') this.trouble ??= { kind: 'rolled-back', cause };
  }
}
