import type { Visit } from '../sql/visit';
import { type Decision, PATIENCE, type Resource } from './dialect';
import { type BranchId, FORMAT, idBefore, randomMark } from './ids';
import { misconfigured } from './remedies';

/** The format of the rows with which a key is tried. They are never committed. */
const PROBE = 0;
const TRIES = 3;

export interface LogRow {
  readonly transaction: string;
  /** Absent if the row is of a format that this release does not know. */
  readonly branches: readonly Pick<BranchId, 'resource' | 'mark'>[] | undefined;
  /** How many seconds ago `keep` was called for it, if ever. */
  readonly keptFor: number | undefined;
}

/** What recovery does with the decision log, on one connection. */
export class LogTable {
  /** With its schema, and quoted. */
  readonly name: string;
  readonly visit: Visit;
  readonly #resource: Resource;

  constructor(resource: Resource, name: string, visit: Visit) {
    this.#resource = resource;
    this.name = name;
    this.visit = visit;
  }

  /**
   * The decision on a transaction of which a branch has been seen prepared, or nothing while its coordinator
   * is still committing. One that is stuck on its row is cut off. A row may have been pruned since the branch
   * was seen, so `'rollback'` holds only for the branches that are still prepared afterwards.
   */
  async decisionOn(transaction: string): Promise<Decision | undefined> {
    const { dialect } = this.#resource;
    const { ask } = this.visit;
    const isCommitted = async (clause: string): Promise<boolean> => {
      const rows = await ask(`SELECT id FROM ${this.name} WHERE id = '${transaction}'${clause}`);
      if (rows.length > 0) await dialect.log.harden?.(ask, this.name, transaction);
      return rows.length > 0;
    };
    for (let tries = 1; tries <= TRIES; tries++) {
      if (await isCommitted('')) return 'commit';
      const key = await this.tryKey(transaction);
      if (key === 'settled') return (await isCommitted(dialect.log.latest)) ? 'commit' : 'rollback';
      if (key !== 'held' || tries === TRIES) continue;
      await dialect.log.evictWriter(ask, this.name, transaction).catch((error: unknown) => {
        if (dialect.meaningOf(error) !== 'not allowed') throw error;
      });
    }
    return undefined;
  }

  /**
   * Waits until no open transaction holds `key`. Inserting it twice in one statement does that and then always
   * fails, so it leaves no row and no open transaction, wherever this process is paused or killed.
   */
  async tryKey(key = `probe:${randomMark()}`): Promise<'settled' | 'held' | 'contended'> {
    const row = `('${key}', ${PROBE}, '')`;
    try {
      const insert = `INSERT INTO ${this.name} (id, format, branches) VALUES ${row}, ${row}`;
      if (!(await this.visit.attempt(insert, PATIENCE))) return 'held';
    } catch (error) {
      const meaning = this.#resource.dialect.meaningOf(error);
      if (meaning === 'duplicate') return 'settled';
      if (meaning === 'deadlock') return 'contended';
      if (meaning === 'waited too long') return 'held';
      throw error;
    }
    await this.visit.ask(`DELETE FROM ${this.name} WHERE id = '${key}' AND format = ${PROBE}`);
    throw misconfigured(
      this.#resource,
      `has no unique key on the log. Make id the primary key of ${this.name}.`,
    );
  }

  /** Up to `limit` rows of `name`, in order, after the id `after`, whose transactions began before `time`. */
  async read(
    name: string,
    page: { after: string | undefined; time: number; limit: number },
  ): Promise<LogRow[]> {
    const { after = idBefore(name, 0), time, limit } = page;
    const rows = await this.visit.ask(
      `SELECT id, format, branches, ${this.#resource.dialect.log.now} - kept_at FROM ${this.name} ` +
        `WHERE id > '${after}' AND id < '${idBefore(name, time)}' ORDER BY id LIMIT ${limit}`,
    );
    // An id goes back into SQL, so one that this library cannot have written stays unread.
    const own = rows.filter(([id = '']) => /^[\w.:-]+$/.test(id));
    return own.map(([transaction = '', format, list = '', keptFor]) => ({
      transaction,
      branches: format === String(FORMAT) ? parseBranches(list) : undefined,
      keptFor: keptFor === undefined ? undefined : Number(keptFor),
    }));
  }

  /** Holds rows back from pruning until their branches' servers have restarted. `Handover` says why. */
  async keep(transactions: readonly string[]): Promise<void> {
    const { log } = this.#resource.dialect;
    for (const id of transactions)
      await this.visit.ask(`UPDATE ${this.name} SET kept_at = ${log.now} WHERE id = '${id}'${log.durably}`);
  }

  /** A row that has been kept since it was read stays. */
  async remove(rows: readonly Pick<LogRow, 'transaction' | 'keptFor'>[]): Promise<void> {
    for (const isKept of [false, true]) {
      const ids = rows.filter(({ keptFor }) => isKept === (keptFor !== undefined));
      if (ids.length === 0) continue;
      const condition = `id IN (${ids.map(({ transaction }) => `'${transaction}'`).join()})`;
      await this.visit.ask(
        `${this.#resource.dialect.log.deleteFrom(this.name)} WHERE ${condition}${isKept ? '' : ' AND kept_at IS NULL'}`,
      );
    }
  }
}

function parseBranches(list: string): LogRow['branches'] {
  const matches = list.split(' ').map((entry) => /^([\w.-]+):([0-9a-f]+)$/.exec(entry));
  if (matches.includes(null)) return undefined;
  return matches.map((match) => ({ resource: match?.[1] ?? '', mark: match?.[2] ?? '' }));
}
