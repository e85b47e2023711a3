import type { TransactionTrouble } from '../../core/adapter/adapter';
import { intentOf } from '../sql/intent';
import type { ServerStatus } from './driver';
import { PG_GRAMMAR } from './grammar';

/**
 * Follows the server's own account of the transaction: the command tags, and the status that ends each
 * exchange. So it also sees what a lent client or a multi-statement string does. It looks at a text only
 * when the server's account of it will never come.
 */
export class TransactionWatch {
  trouble: TransactionTrouble | undefined;
  /** The server's error in the exchange that is under way. If the socket closes next, it says why. */
  serverError: Error | undefined;
  /** The server's warning that a cancel request has ended the wait of a COMMIT for its standbys. */
  cancelledWait: Error | undefined;
  /** True between the adapter's BEGIN and its COMMIT or ROLLBACK. */
  isInTransaction = false;
  /** The adapter's BEGIN is under way, as an exchange of its own. */
  isBeginning = false;
  /** The exchange under way is one of the adapter's savepoint commands. */
  isOwnCommand = false;
  /** False if BEGIN was sent without its portal, or once CLOSE ALL has closed that portal. */
  hasBeginPortal = true;
  /** The texts of users' statements since the connection was last idle. */
  #unanswered: unknown[] = [];
  #userHasSavepoints = false;
  /** Whether this exchange had a ROLLBACK tag, and whether anything ran after it. */
  #rollback: 'none' | 'last' | 'followed' = 'none';

  get isOver(): boolean {
    return this.trouble !== undefined && this.trouble.kind !== 'failed';
  }

  onSent(text: unknown, wasIdle: boolean): void {
    const isUserStatement = this.isInTransaction && !this.isOwnCommand;
    if (wasIdle) this.#unanswered = isUserStatement ? [text] : [];
    else if (isUserStatement) this.#unanswered.push(text);
  }

  /**
   * Called when the replies that are due will never come. An unanswered statement that may commit counts as a
   * commit.
   */
  abandon(): void {
    if (this.#unanswered.some(mayCommit)) this.trouble = { kind: 'committed' };
  }

  onCommand(tag: string): void {
    if (!this.isInTransaction || this.isOwnCommand) return;
    if (this.#rollback !== 'none') this.#rollback = 'followed';
    else if (tag === 'ROLLBACK') this.#rollback = 'last';
    if (tag === 'CLOSE CURSOR ALL') this.hasBeginPortal = false;
    if (tag === 'SAVEPOINT') this.#userHasSavepoints = true;
    // The status alone would miss COMMIT AND CHAIN, and what a lent client had queued behind a ROLLBACK.
    if (tag === 'COMMIT' || tag === 'PREPARE TRANSACTION' || this.isOver)
      this.trouble = { kind: 'committed' };
  }

  onReady(status: ServerStatus): void {
    if (this.isInTransaction && !this.isOver) this.trouble = this.#assess(status);
    this.serverError = undefined;
    this.#rollback = 'none';
  }

  #assess(status: ServerStatus): TransactionTrouble | undefined {
    const cause = this.trouble?.cause ?? this.serverError;
    // ROLLBACK TO SAVEPOINT has the same tag as ROLLBACK AND CHAIN, but needs a savepoint to go to.
    if (status === 'I' || (this.#rollback !== 'none' && !this.#userHasSavepoints)) {
      return { kind: this.#rollback === 'last' ? 'rolled-back' : 'committed', cause };
    }
    return status === 'E' ? { kind: 'failed', cause } : undefined;
  }
}

function mayCommit(text: unknown): boolean {
  return typeof text === 'string' && intentOf(text, PG_GRAMMAR).traits.has('commit');
}
