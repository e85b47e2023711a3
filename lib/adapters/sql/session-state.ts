import { hasAny, type Intent, type Trait } from './intent';

const OUTLASTING: readonly Trait[] = ['session', 'lock'];

/**
 * Decides whether what one borrower has left on a connection, such as a setting or a lock, may stay there.
 *
 * It goes, with the connection, once it has served its work: a transaction, or the borrower's later statements.
 * A borrower that only sets something, outside any transaction, means it for those who follow, as under the driver.
 */
export class SessionState {
  #state: 'untouched' | 'set' | 'spent' = 'untouched';

  get isSpent(): boolean {
    return this.#state === 'spent';
  }

  note(intent: Intent, isInTransaction: boolean): void {
    if (!hasAny(intent, OUTLASTING)) this.spend();
    else if (isInTransaction) this.spoil();
    else if (this.#state === 'untouched') this.#state = 'set';
    if (intent.traits.has('work')) this.spend();
  }

  /** Something has been left that no later borrower should meet. */
  spoil(): void {
    this.#state = 'spent';
  }

  /** Work has followed, or the borrower has failed. */
  spend(): void {
    if (this.#state === 'set') this.#state = 'spent';
  }
}
