/** A member's place in an `OpenList`. */
export interface OpenEntry {
  readonly member: object;
  /** When it was added, by `performance.now()`. */
  readonly since: number;
  older: OpenEntry | undefined;
  newer: OpenEntry | undefined;
}

/**
 * What is open, from the oldest. It is a linked list, because a Map's discarded tables would keep ended
 * transactions alive until a full garbage collection.
 */
export class OpenList {
  #newest: OpenEntry | undefined;

  add(member: object): OpenEntry {
    const entry: OpenEntry = { member, since: performance.now(), older: this.#newest, newer: undefined };
    if (this.#newest) this.#newest.newer = entry;
    return (this.#newest = entry);
  }

  /** Call it once for each entry. */
  remove(entry: OpenEntry): void {
    const { older, newer } = entry;
    if (older) older.newer = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
    entry.older = entry.newer = undefined;
  }

  toArray(): OpenEntry[] {
    const entries: OpenEntry[] = [];
    for (let entry = this.#newest; entry; entry = entry.older) entries.push(entry);
    return entries.reverse();
  }
}
