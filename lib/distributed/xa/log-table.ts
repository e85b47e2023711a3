import type { Decision } from '../../core/adapter/two-phase';
import type { AutocommitConnection } from '../../adapters/sql/autocommit-connection';
import { type BranchId, FORMAT, idBefore, isPlainId, randomMark } from './ids';
import type { LogDialect } from './log-dialect';
import { COORDINATOR_GRACE, type Resource } from './resource';
import { misconfigured } from './configuration-errors';

/** The `format` of the rows that `probeKey` inserts. They are never committed. */
const PROBE = 0;
const TRIES = 3;

const ROLLED_BACK = ':rolled-back';
const ENTRY = /^([\w.-]+):([0-9a-f]+)(:rolled-back)?(?::([0-9a-f]{8}))?$/;

export interface LoggedBranch extends Pick<BranchId, 'transaction' | 'resource' | 'mark'> {
  /** The server that prepared the branch. Rows that earlier releases wrote do not name it. */
  readonly server: string | undefined;
  /** Its server answered the commit with a rollback. */
  readonly isRolledBack: boolean;
}

export interface LogRow {
  readonly transaction: string;
  /** Absent if the row is of a format that this release does not know. */
  readonly branches: readonly LoggedBranch[] | undefined;
  /** How many seconds ago `keep` was called for it, if ever. */
  readonly keptFor: number | undefined;
}

/** What recovery does with the decision log, on one connection. */
export class LogTable {
  /** The table's name, quoted and with its schema. */
  readonly name: string;
  readonly connection: AutocommitConnection;
  readonly #resource: Resource;
  readonly #dialect: LogDialect;

  constructor(resource: Resource, dialect: LogDialect, name: string, connection: AutocommitConnection) {
    this.#resource = resource;
    this.#dialect = dialect;
    this.name = name;
    this.connection = connection;
  }

  /** Whether the transaction's row is here, and will be after a crash. */
  async isCommitted(transaction: string, clause = ''): Promise<boolean> {
    const { ask } = this.connection;
    const rows = await ask(`SELECT id FROM ${this.name} WHERE id = '${transaction}' LIMIT 1${clause}`);
    if (rows.length > 0) await this.#dialect.waitUntilDurable?.(ask, this.name, transaction);
    return rows.length > 0;
  }

  /**
   * Finds the decision on a transaction, of which the caller has seen a prepared branch. Returns undefined while the
   * coordinator is still committing. A coordinator that is stuck on its row is disconnected.
   *
   * The row may have been pruned since the branch was seen, so `'rollback'` holds only for the branches that are still
   * prepared afterwards. Call this only on the server to which the row was written.
   */
  async decisionOn(transaction: string): Promise<Decision | undefined> {
    for (let tries = 1; tries <= TRIES; tries++) {
      if (await this.isCommitted(transaction)) return 'commit';
      const key = await this.probeKey(transaction);
      // A locking read sees a commit that has only just let go of its locks, and no standby can answer it.
      if (key === 'settled')
        return (await this.isCommitted(transaction, ' FOR UPDATE')) ? 'commit' : 'rollback';
      if (key !== 'held' || tries === TRIES) continue;
      await this.#dialect
        .disconnectWriter(this.connection, this.name, transaction)
        .catch((error: unknown) => {
          if (this.#dialect.errorKindOf(error) !== 'not allowed') throw error;
        });
    }
    return undefined;
  }

  /**
   * Waits until no open transaction holds `key`, by inserting the key twice in one statement. That statement always
   * fails, so it leaves no row and no open transaction, wherever this process is paused or killed.
   */
  async probeKey(key = `probe:${randomMark()}`): Promise<'settled' | 'held' | 'contended'> {
    const row = `('${key}', ${PROBE}, '')`;
    try {
      const insert = `INSERT INTO ${this.name} (id, format, branches) VALUES ${row}, ${row}`;
      if (!(await this.connection.attempt(insert, COORDINATOR_GRACE))) return 'held';
    } catch (error) {
      const kind = this.#dialect.errorKindOf(error);
      if (kind === 'duplicate') return 'settled';
      if (kind === 'deadlock') return 'contended';
      if (kind === 'waited too long') return 'held';
      throw error;
    }
    await this.connection.ask(`DELETE FROM ${this.name} WHERE id = '${key}' AND format = ${PROBE}`);
    throw misconfigured(
      this.#resource,
      `has no unique key on the log. Make id the primary key of ${this.name}.`,
    );
  }

  /**
   * Reads up to `limit` rows of the adapter `name` in order of id: those past `after` whose transactions began before
   * `time`.
   */
  read(name: string, page: { after: string | undefined; time: number; limit: number }): Promise<LogRow[]> {
    const { after = idBefore(name, 0), time, limit } = page;
    return this.#select(`id > '${after}' AND id < '${idBefore(name, time)}'`, limit);
  }

  /** Reads the rows of those of `transactions` that have one. */
  find(transactions: readonly string[]): Promise<LogRow[]> {
    return this.#select(`id IN (${transactions.map((id) => `'${id}'`).join()})`, transactions.length);
  }

  /** Holds rows back from pruning until their branches' servers have restarted. `BranchTakeover` says why. */
  async keep(transactions: readonly string[]): Promise<void> {
    const { now, durableClause } = this.#dialect;
    for (const id of transactions)
      await this.connection.ask(
        `UPDATE ${this.name} SET kept_at = ${now} WHERE id = '${id}'${durableClause}`,
      );
  }

  /**
   * Marks a branch as rolled back. Its row is then never pruned, so every pass reports what the server itself forgets.
   */
  noteRollback({ transaction, resource, mark }: BranchId): Promise<unknown> {
    return this.#amend(transaction, `${resource}:${mark}`, `${resource}:${mark}${ROLLED_BACK}`);
  }

  /** Notes that `server` has taken over from those that prepared `branches`. */
  async reassign(branches: readonly LoggedBranch[], server: string): Promise<void> {
    for (const branch of branches)
      await this.#amend(branch.transaction, entryOf(branch), entryOf({ ...branch, server }));
  }

  /** Deletes rows, except any for which `keep` was first called after it was read. */
  async remove(rows: readonly Pick<LogRow, 'transaction' | 'keptFor'>[]): Promise<void> {
    for (const isKept of [false, true]) {
      const ids = rows.filter(({ keptFor }) => isKept === (keptFor !== undefined));
      if (ids.length === 0) continue;
      const condition = `id IN (${ids.map(({ transaction }) => `'${transaction}'`).join()})`;
      await this.connection.ask(
        `${this.#dialect.deleteByKey(this.name)} WHERE ${condition}${isKept ? '' : ' AND kept_at IS NULL'}`,
      );
    }
  }

  async #select(condition: string, limit: number): Promise<LogRow[]> {
    const rows = await this.connection.ask(
      `SELECT id, format, branches, ${this.#dialect.now} - kept_at FROM ${this.name} ` +
        `WHERE ${condition} ORDER BY id LIMIT ${limit}`,
    );
    // Ids are put into SQL later, so a row is skipped if this library cannot have written its id.
    const own = rows.filter(([id = '']) => isPlainId(id));
    return own.map(([transaction = '', format, list = '', keptFor]) => ({
      transaction,
      branches: format === String(FORMAT) ? parseBranches(transaction, list) : undefined,
      keptFor: keptFor === undefined ? undefined : Number(keptFor),
    }));
  }

  /** Replaces the start of one entry, once. The space keeps it from matching a key that only ends the same way. */
  #amend(transaction: string, from: string, to: string): Promise<unknown> {
    const entries = "CONCAT(' ', branches)";
    return this.connection.ask(
      `UPDATE ${this.name} SET branches = LTRIM(REPLACE(${entries}, ' ${from}', ' ${to}')) ` +
        `WHERE id = '${transaction}' AND POSITION(' ${to}' IN ${entries}) = 0${this.#dialect.durableClause}`,
    );
  }
}

/** A branch as the column `branches` lists it. */
export function entryOf({ resource, mark, isRolledBack, server }: LoggedBranch): string {
  return `${resource}:${mark}${isRolledBack ? ROLLED_BACK : ''}${server ? `:${server}` : ''}`;
}

function parseBranches(transaction: string, list: string): LogRow['branches'] {
  const branches: LoggedBranch[] = [];
  for (const entry of list.split(' ')) {
    const [, resource, mark = '', rolledBack, server] = ENTRY.exec(entry) ?? [];
    if (resource === undefined) return undefined;
    branches.push({ transaction, resource, mark, server, isRolledBack: rolledBack !== undefined });
  }
  return branches;
}
