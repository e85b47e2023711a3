/**
 * Mongoose forgets a document's changes when it has saved them. If that transaction rolls back, a retry's
 * `save()` would write nothing and succeed, and the rest of the work would commit without it. Mongoose
 * notes each document that it saves in a Map on the session, if there is one, so this is that Map.
 */
import { IllegalTransactionStateError } from '../../core/errors';

const KEY = 'mongoose#ClientSession#newDocuments';

const rolledBack = new WeakSet<object>();

export function isSavedDocumentsKey(key: PropertyKey): boolean {
  return typeof key === 'symbol' && key.description === KEY;
}

export class SavedDocuments extends Map<object, unknown> {
  /** Mongoose asks this before each save. */
  override has(document: object): boolean {
    if (!rolledBack.has(document)) return super.has(document);
    throw new IllegalTransactionStateError(
      'This Mongoose document was saved in a transaction that did not commit, so it no longer knows what ' +
        'to write. Load or create documents inside the transaction, so that each attempt has its own.',
    );
  }

  markRolledBack(): void {
    for (const document of this.keys()) rolledBack.add(document);
  }
}
