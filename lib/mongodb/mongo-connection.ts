import type { AbstractCursor, ClientSession, MongoClient } from 'mongodb';
import { noop } from 'rxjs';
import type {
  AdapterConnection,
  CommitReply,
  TransactionDefinition,
  TransactionTrouble,
} from '../adapter/adapter';
import { causesOf, IllegalTransactionStateError, UnsupportedTransactionOptionError } from '../errors';
import { transactionLeftOpen } from '../statement/connection-errors';
import type { Loan } from '../statement/lend';
import { finishesWithin } from '../timing/deadline';
import { commitSession } from './commit';
import { checkDeployment, isKnownCapable } from './deployment';
import { isDriverError } from './driver-errors';
import { type Lender, LentSession } from './lent-session';
import { type MongoSettings, transactionOptionsOf } from './mongo-options';

/** How long killSessions gets to stop an operation before its socket is closed, which costs a new login. */
const KILL_GRACE = 250;

/** What binds one of the driver's operations to a connection. */
export interface Bound {
  readonly signal: AbortSignal;
  readonly session?: ClientSession;
}

/** One `ClientSession`. The driver picks a socket from its own pool for each operation. */
export class MongoConnection implements AdapterConnection, Lender {
  definition: TransactionDefinition | undefined;
  trouble: TransactionTrouble | undefined;
  /** The driver's client keeps a cursor until it is closed. */
  readonly cursors: Set<AbstractCursor> = new Set();
  readonly #client: MongoClient;
  readonly #settings: MongoSettings;
  #state: 'autocommit' | 'open' | 'ending' | 'released' = 'autocommit';
  #session: ClientSession | undefined;
  #lent: LentSession | undefined;
  #isCommitted = false;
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
    if (!isKnownCapable(this.#client)) {
      await this.run(({ signal }) => checkDeployment(this.#client, signal, definition.name));
    }
    if (this.#state === 'released') return;
    this.definition = definition;
    this.#state = 'open';
    this.#session = this.#client.startSession();
    this.#session.startTransaction(transactionOptionsOf(this.#client, this.#settings, definition.isolation));
  }

  async commit(): Promise<CommitReply> {
    const session = this.#session as ClientSession;
    this.#state = 'ending';
    if (this.#lent && isFirstOperationUnanswered(session)) {
      this.#killSession();
      return { outcome: 'rolled-back', error: notAwaited(this.definition?.name) };
    }
    const reply = await commitSession(session, () => this.#state !== 'released');
    this.#isCommitted = reply.outcome === 'committed';
    return reply;
  }

  async rollback(): Promise<void> {
    this.#state = 'ending';
    await this.#session?.abortTransaction();
  }

  /** It ends the whole transaction, which has no savepoint to go back to. */
  async cancel(): Promise<void> {
    const running = this.#running;
    if (!running) return;
    const isKilling = this.#killSession();
    if (!isKilling || !(await finishesWithin(KILL_GRACE, running.ended))) running.controller.abort();
  }

  /** Runs one operation. A cursor brings its own `controller`, since it can outlast the connection. */
  async run<T>(
    operation: (bound: Bound) => Promise<T> | T,
    controller = (this.#controller ??= new AbortController()),
  ): Promise<T> {
    let end: (value?: unknown) => void = noop;
    this.#running = { controller, ended: new Promise((resolve) => (end = resolve)) };
    try {
      const { signal } = controller;
      return await operation(this.isInTransaction ? { signal, session: this.#session } : { signal });
    } catch (error) {
      this.#fail(error);
      throw error;
    } finally {
      this.#running = undefined;
      end();
    }
  }

  /** MongoDB has no read-only transactions, so this stands in for the server. */
  refuseIfReadOnly(method: string): void {
    if (!this.definition?.readOnly) return;
    throw new IllegalTransactionStateError(
      `${method}() would write in a read-only transaction, and was not sent. Leave readOnly out, or give ` +
        "the write a scope with propagation 'REQUIRES_NEW'.",
      { transactionName: this.definition.name },
    );
  }

  lend(
    objection: () => Error | undefined,
    transactionOfCaller: () => TransactionDefinition | undefined,
  ): Loan<ClientSession> {
    const name = this.definition?.name;
    if (this.definition?.readOnly) {
      throw new UnsupportedTransactionOptionError(
        'MongoDB has no read-only transactions, and the adapter cannot see what use() does with its session. ' +
          'Leave readOnly out, or read through collection().',
        { transactionName: name },
      );
    }
    const session = (this.#session ??= this.#client.startSession());
    const { guard, loans } = (this.#lent ??= new LentSession(session, this, transactionOfCaller));
    loans.push(objection);
    return {
      native: guard,
      interrupt: () => void this.#killSession(),
      fail: (error) => causesOf(error).some(isDriverError) && this.#fail(error),
      end: () => {
        loans.splice(loans.indexOf(objection), 1);
        const isLeftOpen = !this.isInTransaction && session.inTransaction();
        return isLeftOpen ? Promise.reject(transactionLeftOpen()) : Promise.resolve();
      },
    };
  }

  release(destroy: boolean): void {
    this.#state = 'released';
    this.#running?.controller.abort();
    if (!this.#isCommitted) this.#lent?.documents.undo();
    if (destroy) this.#spoilSession();
    // This aborts a transaction that is still open. The server does so by itself if it never hears of it.
    this.#session?.endSession().catch(noop);
    for (const cursor of this.cursors) cursor.close().catch(noop);
    this.cursors.clear();
  }

  /** The server aborts on most errors, and after a network error nobody knows whether the write was made. */
  #fail(cause: unknown): void {
    if (this.#state === 'open') this.trouble ??= { kind: 'rolled-back', cause };
  }

  /** Asks the server to stop what the session is doing. Returns whether there is a session. */
  #killSession(): boolean {
    const id = this.#session?.id;
    if (!id) return false;
    this.#spoilSession();
    this.#client
      .db('admin')
      .command({ killSessions: [id] }, { readPreference: 'primary' })
      .catch(noop);
    return true;
  }

  /** Keeps the driver from reusing the session's id, so that nothing late can hit another transaction. */
  #spoilSession(): void {
    if (this.#session) this.#session.serverSession.isDirty = true;
  }
}

/**
 * Newer drivers take a transaction for empty until its first operation is answered, and would send no commit.
 * They use up the transaction's number when they build that operation's command.
 */
function isFirstOperationUnanswered(session: ClientSession): boolean {
  const { transaction, txnNumberIncrement } = session as unknown as {
    transaction: { isStarting: boolean };
    txnNumberIncrement?: number;
  };
  return transaction.isStarting && txnNumberIncrement === 0;
}

function notAwaited(transactionName: string | undefined): Error {
  return new IllegalTransactionStateError(
    'A use() callback returned before its operation was answered, so the work was rolled back. Await every ' +
      'operation, and let its errors through.',
    { transactionName },
  );
}
