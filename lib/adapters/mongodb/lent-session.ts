import type { ClientSession, MongoError } from 'mongodb';
import type { TransactionDefinition } from '../../core/adapter/adapter';
import { IllegalTransactionStateError } from '../../core/errors';
import { loanIsOver, refusals } from '../../core/statement/connection-errors';
import type { MongoSession } from './mongo-session';
import { isSavedDocumentsKey, SavedDocuments } from './mongoose-documents';

const TRANSACTION_METHODS = ['startTransaction', 'withTransaction', 'commitTransaction', 'abortTransaction'];

/** What a lent session needs of the connection that lends it. */
export interface SessionOwner {
  /** Absent outside a transaction. */
  readonly definition: TransactionDefinition | undefined;
  readonly trouble: { readonly cause?: unknown } | undefined;
  readonly isEnding: boolean;
  /** The server has answered one of the lent session's operations. */
  onReply(): void;
}

/**
 * The session that `use()` lends, behind a proxy that guards it. One proxy serves all the callbacks of a transaction,
 * because Mongoose's documents keep their session.
 *
 * The driver reads `hasEnded` when an operation starts, and again as it builds the command, so that is where the guard
 * stops a stray operation. The guard throws there. If it answered `true`, Mongoose would drop the session from a
 * document and save the document outside any transaction.
 */
export class LentSession {
  readonly guard: ClientSession;
  readonly documents: SavedDocuments = new SavedDocuments();
  /**
   * For each running callback, from the outermost: a function that gives the error if the session may not be used now.
   */
  readonly loans: (() => Error | undefined)[] = [];
  readonly #owner: SessionOwner;
  readonly #transactionOfCaller: () => TransactionDefinition | undefined;
  /** An operation may have started since the last reply. */
  #mayAwaitReply = false;

  /** `transactionOfCaller` throws if the running code belongs to a transaction that has ended. */
  constructor(
    session: MongoSession,
    owner: SessionOwner,
    transactionOfCaller: () => TransactionDefinition | undefined,
  ) {
    const { definition } = owner;
    const refused = refusals(['endSession', ...(definition ? TRANSACTION_METHODS : [])], definition?.name);
    this.#owner = owner;
    this.#transactionOfCaller = transactionOfCaller;
    this.guard = new Proxy(session.native, {
      get: (target, key) => {
        if (key === 'hasEnded') return this.#hasEnded();
        // The driver reads this as it starts an operation, before it looks for a server.
        if (key === 'isPinned') session.missingReplies++;
        // It reads this as it builds a transaction's command.
        if (key === 'txnNumberIncrement') session.commandsInFlight++;
        // It calls this with each reply.
        if (key === 'advanceOperationTime') this.#noteReply(session);
        if (key === 'commitTransaction' && !definition) session.mayBeCommitting = true;
        if (definition && isSavedDocumentsKey(key)) return this.documents;
        return refused[key] ?? (Reflect.get(target, key) as unknown);
      },
    });
  }

  /**
   * Whether a callback's error can be from this session, and not from a write that was made without it and
   * may have taken effect. In a transaction, the driver labels only a failed login as a retryable write.
   */
  mayHaveCaused(error: MongoError): boolean {
    if (error.hasErrorLabel('RetryableWriteError') && !error.hasErrorLabel('HandshakeError')) return false;
    return this.#mayAwaitReply || error.hasErrorLabel('SystemOverloadedError');
  }

  #noteReply(session: MongoSession): void {
    this.#mayAwaitReply = false;
    if (session.missingReplies > 0) session.missingReplies--;
    if (session.commandsInFlight > 0) session.commandsInFlight--;
    this.#owner.onReply();
  }

  /**
   * Answers false if the session may be used, and true if it may pass for an ordinary ended one. Otherwise it throws.
   */
  #hasEnded(): boolean {
    const { definition, trouble, isEnding } = this.#owner;
    const caller = this.#transactionOfCaller();
    if (caller && caller !== definition) {
      throw new IllegalTransactionStateError(
        'A session from use() was used inside another transaction, so its operation would have run outside that one. If a Mongoose ' +
          'document remembers it, pass the current one: save({ session }).',
        { transactionName: caller.name },
      );
    }
    if (isEnding) return true;
    const whyRefused = this.loans.at(-1);
    const error = whyRefused && !trouble ? whyRefused() : loanIsOver(definition?.name, trouble?.cause);
    if (error) throw error;
    this.#mayAwaitReply = true;
    return false;
  }
}
