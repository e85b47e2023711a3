import { IllegalTransactionStateError } from '../../core/errors';
import type { Intent, Trait } from '../sql/intent';
import { isQuery } from './plain-statement';

/**
 * The server remembers the row count, found rows and warnings of the last statement. This class knows which
 * of those the adapter has replaced by checking the transaction, since a user's statement that asked for one
 * would get the value for the adapter's check.
 */
export class Diagnostics {
  readonly #replaced = new Set<Trait>();

  /** `DO 0` has been sent. MariaDB keeps its warnings through a statement that uses no table. */
  noteStatusCheck(isMariaDb: boolean): void {
    this.#replaced.add('row-count');
    if (!isMariaDb) this.#replaced.add('warnings');
  }

  /** COM_SET_OPTION has been sent. It leaves the warnings and FOUND_ROWS() alone. */
  noteOptionSet(): void {
    this.#replaced.add('row-count');
  }

  /** A `SHOW` has been sent. */
  noteRowsRead(): void {
    this.#replaced.add('row-count').add('warnings').add('found-rows');
  }

  /** Called as a user's statement is sent. Gives an error if it asks for what has been replaced. */
  admit(sql: string, { traits }: Intent): Error | undefined {
    if (this.#replaced.size === 0) return undefined;
    if ([...traits].some((trait) => this.#replaced.has(trait))) return replaced();
    this.#replaced.delete('row-count');
    this.#replaced.delete('warnings');
    if (isQuery(sql)) this.#replaced.delete('found-rows');
    return undefined;
  }
}

function replaced(): Error {
  return new IllegalTransactionStateError(
    'A statement asked for FOUND_ROWS(), ROW_COUNT() or the warnings, and was not sent. The adapter ' +
      'checks the transaction after a CALL or an error, and that check has replaced those values. The option ' +
      "combineStatements replaces ROW_COUNT() too. Have the procedure return the value, or use the result's " +
      'affectedRows and warningStatus.',
  );
}
