import type { ClientSession, Document, MongoClient, TransactionOptions } from 'mongodb';
import { noop } from 'rxjs';
import { CLEAN_UP_TIMEOUT } from '../../core/timing/deadline';
import { internalsOf, pinnedSocketOf, type SessionInternals } from './driver';
import { poolClearsOf } from './pool-clears';
import { withTimeLimit } from './time-limit';

/**
 * A `ClientSession`, and the commands that end its transaction. The adapter sends those itself, because the
 * driver's methods take no signal, hide a failed abort, and send nothing while the first operation is
 * unanswered. It falls back on them if it does not know the driver's private members.
 */
export class MongoSession {
  readonly native: ClientSession;
  readonly options: TransactionOptions;
  /** A commit may be under way on the server, or done. */
  mayBeCommitting = false;
  /**
   * How many more of `use()`'s operations have started than were answered. It can be too high, because driver 6 runs some
   * operations, such as `insertMany`, as several inside one another.
   */
  missingReplies = 0;
  /** How many more of `use()`'s commands were sent than answered. Both counts miss a reply with no `operationTime`. */
  commandsInFlight = 0;
  readonly #client: MongoClient;
  readonly #internals: SessionInternals | undefined;
  readonly #poolClearsAtStart: number;
  /** Kept here, because the driver forgets an ended transaction at the session's next command, such as killCursors. */
  #hasTriedToEnd = false;

  constructor(client: MongoClient, options: TransactionOptions) {
    this.native = client.startSession({ defaultTransactionOptions: options });
    this.options = options;
    this.#client = client;
    this.#internals = internalsOf(this.native);
    this.#poolClearsAtStart = poolClearsOf(client);
  }

  get isDriverKnown(): boolean {
    return this.#internals !== undefined;
  }

  /** Whether an operation is known to have got no answer, so far or at all. */
  get hasUnansweredOperation(): boolean {
    const internals = this.#internals;
    if (!internals) return false;
    // On a pinned socket, a commit would take the other command's reply for its own.
    if (this.commandsInFlight > 0 && pinnedSocketOf(this.native)) return true;
    // Once the driver has cleared its pool, it no longer marks a session as dirty.
    if (this.missingReplies > 0 && poolClearsOf(this.#client) > this.#poolClearsAtStart) return true;
    const isStarting = internals.transaction.state === 'STARTING_TRANSACTION';
    return (isStarting && this.#hasReachedServer) || internals.serverSession.isDirty;
  }

  /**
   * Tries once to commit. The first try goes to the transaction's own mongos, and later ones to any, as the driver's
   * do.
   */
  async commit(fields: Document, signal: AbortSignal): Promise<void> {
    const transaction = this.#internals?.transaction;
    if (!transaction || !(this.mayBeCommitting || transaction.state === 'TRANSACTION_IN_PROGRESS'))
      return this.native.commitTransaction(); // This sends nothing for an empty transaction.
    this.mayBeCommitting = true;
    try {
      await this.#send({ commitTransaction: 1, ...fields }, this.native, signal);
    } finally {
      this.#leave('TRANSACTION_COMMITTED');
    }
  }

  /** Tries once to abort. It also works after a commit that failed, and after the session has ended. */
  async abort(signal: AbortSignal): Promise<void> {
    const { native } = this;
    // The driver would send on the pinned socket although it is busy, and each later command would get the reply of the
    // one before.
    if (this.commandsInFlight > 0) pinnedSocketOf(native)?.destroy();
    const transaction = this.#internals?.transaction;
    if (!transaction || !this.#hasReachedServer) {
      if (native.inTransaction()) await native.abortTransaction();
      return;
    }
    if (transaction.state === 'STARTING_TRANSACTION') {
      this.preventReuse();
      // Otherwise the driver would add `startTransaction` to the command.
      transaction.transition('TRANSACTION_IN_PROGRESS');
    }
    try {
      if (this.mayBeCommitting && transaction.recoveryToken) {
        // A mongos passes an abort on to shards that have prepared, while others may have committed.
        // killSessions spares a prepared transaction.
        await this.#kill(signal);
      } else {
        // An abort needs no majority: a failover aborts the transaction too.
        const command = { abortTransaction: 1, writeConcern: { w: 1 } };
        await this.#send(command, native.inTransaction() ? native : asIfOpen(native), signal);
      }
    } finally {
      this.#leave('TRANSACTION_ABORTED');
    }
  }

  /** Asks the server to stop what the session is doing. The Stable API and some hosted tiers refuse that. */
  kill(): void {
    withTimeLimit(CLEAN_UP_TIMEOUT, (signal) => this.#kill(signal)).catch(noop);
  }

  /** Keeps the driver from reusing the session's id, so that nothing late can hit another transaction. */
  preventReuse(): void {
    if (this.#internals && !this.native.hasEnded) this.#internals.serverSession.isDirty = true;
  }

  get #hasReachedServer(): boolean {
    const { transaction, txnNumberIncrement } = this.#internals as SessionInternals;
    return this.#hasTriedToEnd || (transaction.state !== 'NO_TRANSACTION' && txnNumberIncrement === 0);
  }

  async #kill(signal: AbortSignal): Promise<void> {
    this.preventReuse();
    // An id that is back in the driver's pool may be somebody else's by now.
    if (!this.#internals?.serverSession.isDirty) return;
    const command = { killSessions: [this.native.id] };
    await this.#client.db('admin').command(command, { readPreference: 'primary', signal });
  }

  #send(command: Document, session: ClientSession, signal: AbortSignal): Promise<Document> {
    const recoveryToken = this.#internals?.transaction.recoveryToken;
    return this.#client
      .db('admin')
      .command(
        { ...command, ...(recoveryToken && { recoveryToken }) },
        { session, readPreference: 'primary', signal },
      );
  }

  /** Tells the driver that the transaction is over, so that `endSession()` sends no abort of its own. */
  #leave(state: 'TRANSACTION_COMMITTED' | 'TRANSACTION_ABORTED'): void {
    this.#hasTriedToEnd = true;
    const transaction = this.#internals?.transaction;
    if (transaction?.state === 'TRANSACTION_IN_PROGRESS') transaction.transition(state);
  }
}

/**
 * Makes an ended session look open. The driver refuses an ended one, though its id and its transaction's number still
 * hold. This is a proxy and not a copy: what the driver writes must reach the session itself, or the driver would give
 * a load balancer's pinned socket back twice.
 */
function asIfOpen(session: ClientSession): ClientSession {
  return new Proxy(session, {
    get: (target, key) => key !== 'hasEnded' && (Reflect.get(target, key) as unknown),
  });
}
