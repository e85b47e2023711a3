import { hasAny, type Intent, type Trait } from './intent';

const OUTLASTING: readonly Trait[] = ['session', 'lock'];

/**
 * Decides whether what one borrower has left on a connection, such as a setting or a lock, may stay there.
 *
 * It goes, with the connection, once it has served its work: a transaction, or the borrower's later statements.
 * A borrower that only sets something, outside any transaction, means it for those who follow, as under the driver.
 */
export class SessionState {
  #state: 'untouched' | 'set' | 'dirty' = 'untouched';

  get isDirty(): boolean {
    return this.#state === 'dirty';
  }

  note(intent: Intent, isInTransaction: boolean): void {
    if (!hasAny(intent, OUTLASTING)) this.markUsed();
    else if (isInTransaction) this.markDirty();
    else if (this.#state === 'untouched') this.#state = 'set';
    if (intent.traits.has('work')) this.markUsed();
  }

  /** Something has been left that no later borrower should meet. */
  markDirty(): void {
    this.#state = 'dirty';
  }

  /** Work has followed, or the borrower has failed. */
  markUsed(): void {
    if (this.#state === 'set') this.#state = 'dirty';
  }
}
