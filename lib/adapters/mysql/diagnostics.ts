import { IllegalTransactionStateError } from '../../core/errors';
import type { Intent, Trait } from '../sql/intent';
import { isQuery } from './plain-statement';

/**
 * Knows which of the things that the server remembers of a user's last statement have since been replaced by the
 * adapter's own look at the transaction. A statement that asks for one would get the adapter's answer.
 */
export class Diagnostics {
  readonly #replaced = new Set<Trait>();

  /** `DO 0` has been sent. MariaDB keeps its warnings through a statement that uses no table. */
  noteStatusCheck(isMariaDb: boolean): void {
    this.#replaced.add('row-count');
    if (!isMariaDb) this.#replaced.add('warnings');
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
    'A statement asked for FOUND_ROWS(), ROW_COUNT() or the warnings, but the adapter has had to check the ' +
      'transaction since, as it does after a CALL or an error, and that replaced them. It was not sent. Have the ' +
      "procedure return the value, or use the result's affectedRows and warningStatus.",
  );
}
