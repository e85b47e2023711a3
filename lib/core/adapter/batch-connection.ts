/** What a connection offers so that its adapter can have `batch()`. It is no part of the public interface. */
import type { Failure } from '../errors';
import type { AdapterConnection, CommitReply } from './adapter';

/**
 * The certain outcome of statements that were sent with COMMIT behind them.
 *
 * - `'committed'` has one result for each statement, unless `unreadable` says why a row could not be decoded.
 * - `'failed'` means that COMMIT did not run, because a statement failed or nothing was sent. The core then
 *   calls `rollback`.
 * - The others are the database's answers to COMMIT itself.
 */
export type BatchReply =
  | { readonly outcome: 'committed'; readonly results: unknown[]; readonly unreadable?: Failure | undefined }
  | { readonly outcome: 'failed'; readonly error: unknown }
  | Exclude<CommitReply, { outcome: 'committed' }>;

/**
 * A connection that runs several statements at once. Both methods are called only after `begin`, with at least
 * one statement. No statement runs after one has failed, and its error goes through `markBatchIndex()`.
 */
export interface BatchConnection<Statement> extends AdapterConnection {
  /** Runs the statements as one statement of the transaction, and resolves with a result for each. */
  batch(statements: readonly Statement[]): Promise<unknown[]>;
  /** Whether `commitBatch` can take these statements now. If not, they get `batch` and then `commit`. */
  canCommitBatch?(statements: readonly Statement[]): boolean;
  /**
   * Runs the statements and commits, in place of `commit`. Nothing else is in flight. As with `commit`, a
   * rejection means that the outcome is unknown, and it must settle if the connection is lost or released.
   * Unlike during `commit`, the core calls `cancel` if the scope is aborted.
   */
  commitBatch?(statements: readonly Statement[]): Promise<BatchReply>;
}
