import { hasAny, type Intent, type Trait } from './intent';

const OUTLASTING: readonly Trait[] = ['session', 'lock'];

/**
 * Decides whether a connection must be destroyed because its borrower left state on it, such as a setting or
 * a lock.
 *
 * The connection is dirty if the state was set in a transaction, or if the borrower went on to other
 * statements: the state was meant for that work. A borrower that only sets something, outside any
 * transaction, means it for later borrowers, as with the plain driver, so that connection is kept.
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

  /** The connection has state that no later borrower should get. */
  markDirty(): void {
    this.#state = 'dirty';
  }

  /** The borrower has run other work or has failed, so any state that it set makes the connection dirty. */
  markUsed(): void {
    if (this.#state === 'set') this.#state = 'dirty';
  }
}
