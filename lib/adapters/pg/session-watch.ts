import { intentOf } from '../sql/intent';
import { SessionState } from '../sql/session-state';
import { type ServerMessage, SQLSTATE } from './driver';
import { PG_GRAMMAR } from './grammar';
import type { TransactionWatch } from './transaction-watch';

/** Follows what a borrower leaves in the server's session, and so whether the next one may have it. */
export class SessionWatch extends SessionState {
  readonly #transaction: TransactionWatch;
  /** The server has refused a write because the transaction is read-only. */
  #hasMetReadOnly = false;

  constructor(transaction: TransactionWatch) {
    super();
    this.#transaction = transaction;
  }

  onUserStatement(text: string, values: unknown): void {
    this.note(intentOf(text, PG_GRAMMAR, values), this.#transaction.isInTransaction);
  }

  onError({ code }: ServerMessage): void {
    this.#hasMetReadOnly ||= code === SQLSTATE.readOnlyTransaction;
  }

  /** `wasReadOnly` says that the borrower asked for a read-only transaction. */
  isReusable(wasReadOnly: boolean): boolean {
    // A primary that has become a standby refuses writes, and a new connection may reach its successor.
    return !this.isDirty && (wasReadOnly || !this.#hasMetReadOnly);
  }
}
