import type { AdapterConnection, CommitReply, TransactionDefinition } from '../adapter/adapter';
import { acquireTimeoutOf } from '../adapter/adapter-options';
import type { BatchReply } from '../adapter/batch-connection';
import type { Session } from '../connection/session';
import { type Failure, ImplicitCommitError } from '../errors';
import type { Isolation } from '../options/options';
import { cleanUp } from '../timing/deadline';
import { countTransaction } from './await-check';
import {
  commitUnanswered,
  failureWasCaught,
  implicitCommit,
  rolledBack,
  unreadableResult,
} from './outcome-errors';
import { StatementQueue } from './statement-queue';
import { COMMITTED, type ScopeResult, type RollbackMark } from './scope-result';

/** Work that must be done in a transaction before any other. */
export interface FirstWork {
  /** Starts the work if need be. Returns a promise, which never rejects, if a statement in `queue` must wait for it. */
  admit(queue: StatementQueue): Promise<void> | undefined;
}

/** The last statements of a transaction, which are sent with its COMMIT. */
export interface FinalBatch {
  send(): Promise<BatchReply>;
  /** Takes their results, once they are committed. */
  accept(results: unknown[]): void;
}

/**
 * A transaction as the database sees it: BEGIN, then COMMIT or ROLLBACK, on one connection.
 *
 * It is the outermost `AtomicUnit`, and that interface documents the members that they share. The interface
 * refers to this class, so an `implements` clause would make a circle of imports.
 */
export class PhysicalTransaction {
  readonly transaction: PhysicalTransaction = this;
  readonly parent = undefined;
  readonly queue: StatementQueue = new StatementQueue();
  readonly session: Session;
  readonly definition: TransactionDefinition;
  readonly attempt: number;
  /** The transaction's sequence number in this process. */
  readonly number: number = countTransaction();
  rollbackOnly: RollbackMark | undefined;
  isUndone = false;
  /**
   * The transaction has had a savepoint or a `use()` callback. Until then it has one queue, which cannot
   * stall.
   */
  hasInnerQueues = false;
  /**
   * For a transaction that was begun with no isolation level: a level that the server has confirmed it meets.
   */
  confirmedIsolation: Isolation | undefined;
  /** Set until that work is done. */
  firstWork: FirstWork | undefined;
  #opening: Promise<void> | undefined;
  #isBeginSent = false;
  #savepoints = 0;
  #giveUpCommit: ((error: unknown) => void) | undefined;
  #commitTimer: NodeJS.Timeout | undefined;
  /** Why the scope was aborted during COMMIT. */
  #abortedBy: Failure | undefined;

  constructor(session: Session, definition: TransactionDefinition, attempt: number) {
    this.session = session;
    this.definition = definition;
    this.attempt = attempt;
  }

  get activity(): 'not-started' | 'connecting' | 'running' | 'idle' {
    if (this.#isBeginSent) return this.session.isBusy ? 'running' : 'idle';
    return this.#opening ? 'connecting' : 'not-started';
  }

  nextSavepointName(): string {
    return `rxtx_savepoint_${++this.#savepoints}`;
  }

  open(): Promise<void> | undefined {
    return this.#isBeginSent ? undefined : (this.#opening ??= this.#begin());
  }

  pending(): Promise<void> | undefined {
    if (!this.queue.isEmpty) return this.queue.emptied();
    return this.session.isBusy ? this.session.changed() : undefined;
  }

  /** The error for a statement, if the database no longer has the transaction that it belongs in. */
  endedError(): Error | undefined {
    const { trouble, fault } = this.session;
    if (trouble?.kind === 'committed') return implicitCommit(this.definition.name, trouble.cause);
    if (trouble?.kind === 'rolled-back')
      return rolledBack(this.definition.name, 'The database rolled the transaction back', trouble.cause);
    return (
      fault &&
      rolledBack(
        this.definition.name,
        'The connection was given up, which rolled the transaction back',
        fault.error,
      )
    );
  }

  commitBlocker(): Error | undefined {
    const ended = this.endedError();
    const { trouble } = this.session;
    // A savepoint that is still rolling back may yet clear the failure.
    if (ended || !trouble || !this.queue.isEmpty) return ended;
    return this.caughtFailureError(trouble.cause);
  }

  caughtFailureError(cause: unknown): Error {
    return failureWasCaught(this.definition.name, cause);
  }

  commit(): Promise<ScopeResult> | ScopeResult {
    const connection = this.#connection;
    this.session.leave();
    if (!connection) return this.#close(COMMITTED);
    return new Promise((resolve) => {
      const giveUp = (cause: unknown): void => {
        if (this.#stopWaitingForCommit()) resolve(this.#close(this.#unknown(cause)));
      };
      const accept = (reply: CommitReply): void => {
        if (this.#stopWaitingForCommit()) resolve(this.#close(this.#resultOf(reply)));
      };
      this.#giveUpCommit = giveUp;
      try {
        this.session.callDriver(commitOn, connection).then(accept, giveUp);
      } catch (error) {
        giveUp(error);
      }
    });
  }

  /** Like `commit`, with the statements of `batch` in front. Rolls back if one of them fails. */
  commitWith(batch: FinalBatch, onEnd: (result: ScopeResult) => void): void {
    const { session } = this;
    const end = (result: Promise<ScopeResult> | ScopeResult): void =>
      result instanceof Promise ? void result.then(onEnd) : onEnd(result);
    const giveUp = (cause: unknown): void => {
      if (this.#stopWaitingForCommit()) end(this.#close(this.#unknown(cause)));
    };
    const accept = (reply: BatchReply): void => {
      session.endStatement();
      if (this.#stopWaitingForCommit()) end(this.#endBatch(batch, reply));
    };
    session.leave();
    session.startStatement();
    this.#giveUpCommit = giveUp;
    batch.send().then(accept, giveUp);
  }

  /**
   * Called when the scope is aborted during COMMIT. The COMMIT may still finish, but the wait for its reply
   * now ends after `acquireTimeout`.
   */
  limitCommit(reason: unknown): void {
    if (!this.#giveUpCommit) return;
    this.#commitTimer ??= setTimeout(this.#giveUpCommit, acquireTimeoutOf(this.session.adapter), reason);
    this.#abortedBy ??= { error: reason };
    this.#connection?.stopCommit?.(reason);
    // Only statements that were sent with COMMIT keep the session busy now.
    this.session.askToStop();
  }

  beginRollback(): void {
    this.isUndone = true;
    this.session.leave();
  }

  async rollback(failure: Failure | undefined): Promise<ScopeResult> {
    const connection = this.#connection;
    try {
      if (connection) await cleanUp('ROLLBACK', this.#sendRollback(connection));
    } catch (error) {
      this.session.discard(error, 'ROLLBACK');
    }
    await this.session.close();
    const { trouble } = this.session;
    if (trouble?.kind !== 'committed') return this.#publishEnd({ outcome: 'rolled-back', failure });
    const first = failure?.error ?? trouble.cause;
    const error = first instanceof ImplicitCommitError ? first : implicitCommit(this.definition.name, first);
    return this.#publishEnd({ outcome: 'unknown', failure: { error } });
  }

  /** The connection, from BEGIN until it is released. */
  get #connection(): AdapterConnection | undefined {
    return this.#isBeginSent ? this.session.connection : undefined;
  }

  /** Never rejects. A failure ends the whole transaction, so that no statement can run without a BEGIN. */
  #begin(): Promise<void> {
    const { session } = this;
    return session.connect().then(
      (connection) => {
        this.#opening = undefined;
        if (session.isLeaving) return undefined;
        this.#isBeginSent = true;
        return session.sendCritical(() => connection.begin(this.definition));
      },
      (error: unknown) => {
        this.#opening = undefined;
        if (!session.isLeaving) session.lose(error);
      },
    );
  }

  /** Returns whether the reply to COMMIT was still being waited for. */
  #stopWaitingForCommit(): boolean {
    const wasWaiting = this.#giveUpCommit !== undefined;
    clearTimeout(this.#commitTimer);
    this.#giveUpCommit = this.#commitTimer = undefined;
    return wasWaiting;
  }

  #endBatch(batch: FinalBatch, reply: BatchReply): Promise<ScopeResult> | ScopeResult {
    // A cancel request that is still on its way must not meet the next statement.
    if (this.session.isBusy) return this.session.changed().then(() => this.#endBatch(batch, reply));
    if (reply.outcome === 'failed') {
      this.beginRollback();
      return this.rollback(this.#abortedBy ?? { error: reply.error });
    }
    if (reply.outcome === 'rolled-back') return this.#close(this.#resultOf({ ...reply, ...this.#abortedBy }));
    if (reply.outcome === 'mixed') return this.#close(this.#resultOf(reply));
    if (reply.unreadable) {
      const error = unreadableResult(this.definition.name, reply.unreadable.error);
      return this.#close({ outcome: 'committed', failure: { error } });
    }
    batch.accept(reply.results);
    return this.#close(COMMITTED);
  }

  #close(result: ScopeResult): Promise<ScopeResult> | ScopeResult {
    return this.session.close()?.then(() => this.#publishEnd(result)) ?? this.#publishEnd(result);
  }

  #publishEnd(result: ScopeResult): ScopeResult {
    this.session.observation?.end(result.outcome, result.failure);
    return result;
  }

  #resultOf(reply: CommitReply | undefined): ScopeResult {
    if (reply?.outcome === 'mixed') return { outcome: 'unknown', failure: { error: reply.error } };
    if (reply?.outcome !== 'rolled-back') return COMMITTED;
    const error =
      reply.error ??
      rolledBack(this.definition.name, 'The database answered COMMIT with a rollback', undefined);
    if (this.session.trouble?.kind !== 'committed') return { outcome: 'rolled-back', failure: { error } };
    return { outcome: 'unknown', failure: { error: implicitCommit(this.definition.name, error) } };
  }

  #unknown(cause: unknown): ScopeResult {
    this.session.lose(cause);
    return { outcome: 'unknown', failure: { error: commitUnanswered(this.definition.name, cause) } };
  }

  async #sendRollback(connection: AdapterConnection): Promise<void> {
    while (this.session.isBusy) await this.session.changed();
    if (!this.session.fault) await this.session.callDriver(rollBackOn, connection);
  }
}

function commitOn(connection: AdapterConnection): Promise<CommitReply> {
  return connection.commit();
}

function rollBackOn(connection: AdapterConnection): Promise<void> | void {
  return connection.rollback();
}
