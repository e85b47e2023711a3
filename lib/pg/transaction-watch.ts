import type { TransactionTrouble } from '../adapter/adapter';
import type { ServerStatus, Wire } from './driver';

const ACTIVE_SQL_TRANSACTION = '25001';

/** A statement, anywhere in a text, that ends the transaction. What follows a ROLLBACK there autocommits. */
const MAY_COMMIT =
  /(?:^|;)(?:\s|--[^\n]*\n|\/\*(?:[^*]|\*(?!\/))*\*\/)*(?:(?:commit|end|prepare\s+transaction)\b|(?:rollback|abort)\b[^;]*;\s*\S)/i;

/**
 * Follows the server's own account of the transaction: the command tags, and the status that ends each
 * exchange. So it also sees what a lent client or a multi-statement string does. It looks at a text only
 * when the server's account of it will never come.
 */
export class TransactionWatch {
  status: ServerStatus = 'I';
  trouble: TransactionTrouble | undefined;
  /** The server's error in the exchange that is under way. If the socket closes next, it says why. */
  serverError: Error | undefined;
  /** Between our BEGIN and our COMMIT or ROLLBACK. */
  isInTransaction = false;
  /** The exchange under way is one of our own savepoint commands. */
  isOwnCommand = false;
  /** The server warned that BEGIN found a transaction in progress. */
  wasBegunTwice = false;
  /** The texts of users' statements since the connection was last quiet. */
  readonly unanswered: unknown[] = [];
  readonly #wire: Wire;
  #userHasSavepoints = false;
  /** Whether this exchange had a ROLLBACK tag, and whether anything ran after it. */
  #rollback: 'none' | 'last' | 'followed' = 'none';

  constructor(wire: Wire) {
    this.#wire = wire;
    // Ahead of pg's listeners, which call back into code that reads this state.
    wire.prependListener('commandComplete', this.#onCommand);
    wire.prependListener('errorMessage', this.#onError);
    wire.prependListener('notice', this.#onNotice);
    wire.prependListener('readyForQuery', this.#onReady);
  }

  get isOver(): boolean {
    return this.trouble !== undefined && this.trouble.kind !== 'failed';
  }

  stop(): void {
    const mayHaveCommitted = this.unanswered.some(
      (text) => typeof text === 'string' && MAY_COMMIT.test(text),
    );
    if (mayHaveCommitted) this.trouble = { kind: 'committed' };
    this.#wire.off('commandComplete', this.#onCommand);
    this.#wire.off('errorMessage', this.#onError);
    this.#wire.off('notice', this.#onNotice);
    this.#wire.off('readyForQuery', this.#onReady);
  }

  readonly #onCommand = ({ text: tag }: { text: string }): void => {
    if (!this.isInTransaction || this.isOwnCommand) return;
    if (this.#rollback !== 'none') this.#rollback = 'followed';
    else if (tag === 'ROLLBACK') this.#rollback = 'last';
    if (tag === 'SAVEPOINT') this.#userHasSavepoints = true;
    // The status alone would miss COMMIT AND CHAIN, and what a lent client had queued behind a ROLLBACK.
    if (tag === 'COMMIT' || tag === 'PREPARE TRANSACTION' || this.isOver)
      this.trouble = { kind: 'committed' };
  };

  readonly #onError = (error: Error): void => {
    this.serverError = error;
  };

  readonly #onNotice = ({ code }: { code?: string }): void => {
    if (code === ACTIVE_SQL_TRANSACTION) this.wasBegunTwice = true;
  };

  readonly #onReady = ({ status }: { status: ServerStatus }): void => {
    this.status = status;
    if (this.isInTransaction && !this.isOver) this.trouble = this.#assess();
    this.serverError = undefined;
    this.#rollback = 'none';
  };

  #assess(): TransactionTrouble | undefined {
    const cause = this.trouble?.cause ?? this.serverError;
    // ROLLBACK TO SAVEPOINT has the same tag as ROLLBACK AND CHAIN, but needs a savepoint to go to.
    if (this.status === 'I' || (this.#rollback !== 'none' && !this.#userHasSavepoints)) {
      return { kind: this.#rollback === 'last' ? 'rolled-back' : 'committed', cause };
    }
    return this.status === 'E' ? { kind: 'failed', cause } : undefined;
  }
}
