import type { SqlConnection } from '../sql/sql-connection';
import { type Ask, type Decision, PATIENCE, type Resource } from './dialect';
import { type BranchId, fingerprint, FORMAT, idBefore } from './ids';
import { explainLog, misconfigured } from './remedies';
import type { Visit } from './visit';

/** The format of the rows with which a key is tried. They are never committed. */
const PROBE = 0;
const TRIES = 3;

export interface LogRow {
  readonly transaction: string;
  /** Absent if the row is of a format that this release does not know. */
  readonly branches: readonly Pick<BranchId, 'resource' | 'mark'>[] | undefined;
}

/**
 * The table of the transactions that were decided to commit. Having no row means rollback.
 *
 * A coordinator writes its row in the log resource's own transaction before it prepares any branch, and decides
 * by committing that. So whoever has seen a prepared branch and then finds its key free knows that this
 * transaction has rolled back, and no other can ever write the row. That needs no record of rollbacks, which
 * is why pruning cannot bring a decided race back.
 */
export class DecisionLog {
  readonly resource: Resource;
  /** Part of each branch's id, so that a recoverer with another log does not take a missing row for a rollback. */
  readonly fingerprint: string;
  readonly table: string;

  constructor(resource: Resource, table: string) {
    this.resource = resource;
    this.fingerprint = fingerprint(`${resource.key}:${table}`);
    this.table = table
      .split('.')
      .map((part) => resource.dialect.log.quote(part))
      .join('.');
  }

  get ddl(): string {
    return this.resource.dialect.log.create(this.table);
  }

  /** Writes the row in the connection's transaction. Gives that transaction's mark, if it has a fate. */
  write(
    connection: SqlConnection,
    transaction: string,
    branches: readonly BranchId[],
  ): Promise<string | undefined> {
    const list = branches.map(({ resource, mark }) => `${resource}:${mark}`).join(' ');
    const values = `'${transaction}', ${FORMAT}, '${list}'`;
    return this.resource.dialect.log.insert(connection, this.table, values).catch(this.#explain);
  }

  /**
   * The decision on a transaction of which a branch has been seen prepared, or nothing while its coordinator
   * is still committing. One that sits idle on its row is cut off. A row may have been pruned since the branch
   * was seen, so `'rollback'` holds only for the branches that are still prepared afterwards.
   */
  async decisionOn(visit: Visit, transaction: string): Promise<Decision | undefined> {
    const { log } = this.resource.dialect;
    const hasRow = async (clause: string): Promise<boolean> =>
      (await visit.ask(`SELECT id FROM ${this.table} WHERE id = '${transaction}'${clause}`)).length > 0;
    try {
      for (let tries = 1; tries <= TRIES; tries++) {
        if (await hasRow('')) return 'commit';
        const key = await this.tryKey(visit, transaction);
        if (key === 'settled') return (await hasRow(log.latest)) ? 'commit' : 'rollback';
        if (key === 'held' && tries < TRIES) await log.evictWriter(visit.ask, this.table, transaction);
      }
      return undefined;
    } catch (error) {
      return this.#explain(error);
    }
  }

  /**
   * Waits until no open transaction holds `key`. Inserting it twice in one statement does that and then always
   * fails, so it leaves no row and no open transaction, wherever this process is paused or killed.
   */
  async tryKey(visit: Visit, key: string): Promise<'settled' | 'held' | 'contended'> {
    const row = `('${key}', ${PROBE}, '')`;
    try {
      const insert = `INSERT INTO ${this.table} (id, format, branches) VALUES ${row}, ${row}`;
      if (!(await visit.attempt(insert, PATIENCE))) return 'held';
    } catch (error) {
      const meaning = this.resource.dialect.meaningOf(error);
      if (meaning === 'duplicate') return 'settled';
      return meaning === 'deadlock' ? 'contended' : this.#explain(error);
    }
    await visit.ask(`DELETE FROM ${this.table} WHERE id = '${key}' AND format = ${PROBE}`);
    throw misconfigured(
      this.resource,
      `has no unique key on the log. Make id the primary key of ${this.table}.`,
    );
  }

  /** Up to `limit` rows of `name`, in order, after the id `after`, whose transactions began before `time`. */
  async read(
    ask: Ask,
    name: string,
    page: { after?: string | undefined; time: number; limit: number },
  ): Promise<LogRow[]> {
    const { after = idBefore(name, 0), time, limit } = page;
    const rows = await ask(
      `SELECT id, concat(format, '') AS format, branches FROM ${this.table} WHERE id > '${after}' AND ` +
        `id < '${idBefore(name, time)}' ORDER BY id LIMIT ${limit}`,
    ).catch(this.#explain);
    // An id goes back into SQL, so one that this library cannot have written stays unread.
    const own = rows.filter(([id = '']) => /^[\w.:-]+$/.test(id));
    return own.map(([transaction = '', format, list = '']) => ({
      transaction,
      branches: format === String(FORMAT) ? parseBranches(list) : undefined,
    }));
  }

  async remove(ask: Ask, transactions: readonly string[]): Promise<void> {
    const condition = `id IN (${transactions.map((id) => `'${id}'`).join()})`;
    await this.resource.dialect.log.remove(ask, this.table, condition).catch(this.#explain);
  }

  readonly #explain = (error: unknown): never => {
    throw explainLog(this.resource, this.table, error);
  };
}

function parseBranches(list: string): LogRow['branches'] {
  const matches = list.split(' ').map((entry) => /^([\w.-]+):([0-9a-f]+)$/.exec(entry));
  if (matches.includes(null)) return undefined;
  return matches.map((match) => ({ resource: match?.[1] ?? '', mark: match?.[2] ?? '' }));
}
