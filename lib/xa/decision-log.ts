import type { SqlConnection } from '../sql/sql-connection';
import { quoteTable } from '../sql/sql-dialects';
import { visit, type Visitor } from '../sql/visit';
import type { Resource } from './dialect';
import { type BranchId, fingerprint, FORMAT } from './ids';
import { LogTable } from './log-table';
import { explainLog } from './remedies';

/**
 * The record of the transactions that were decided to commit. Having no row means rollback.
 *
 * A coordinator writes its row in the log resource's own transaction before it prepares any branch, and decides
 * by committing that. So whoever has seen a prepared branch and then finds its key free knows that this
 * transaction has rolled back, and no other can ever write the row. That needs no record of rollbacks, which
 * is why pruning cannot bring a decided race back.
 */
export class DecisionLog {
  readonly resource: Resource;
  /** Part of each branch's id, so that a recoverer with other options does not take a missing row for a rollback. */
  readonly fingerprint: string;
  readonly ddl: string;
  readonly #name: string;
  /** The table with its schema, so that no `USE` or `search_path` can lead to another of that name. */
  #table: string | undefined;

  constructor(resource: Resource, name: string) {
    const quoted = quoteTable(resource.dialect, name);
    this.resource = resource;
    this.fingerprint = fingerprint(`${resource.key}:${name}`);
    this.ddl = resource.dialect.log.create(quoted);
    this.#name = name;
    if (name.includes('.')) this.#table = quoted;
  }

  /** Writes the row in the connection's transaction. Gives that transaction's mark, if it has a fate. */
  async write(
    connection: SqlConnection,
    transaction: string,
    branches: readonly BranchId[],
  ): Promise<string | undefined> {
    const table = this.#table ?? (await this.#locate(connection));
    const list = branches.map(({ resource, mark }) => `${resource}:${mark}`).join(' ');
    try {
      return await this.resource.dialect.log.insert(connection, table, transaction, `${FORMAT}, '${list}'`);
    } catch (error) {
      throw explainLog(this.resource, table, error);
    }
  }

  /** Works with the table on a connection of its own. */
  visit<T>(visitor: Visitor, work: (table: LogTable) => Promise<T>): Promise<T> {
    return visit(this.resource, visitor, async (fresh) => {
      const table = this.#table ?? (await this.#locate(fresh));
      return work(new LogTable(this.resource, table, fresh)).catch((error: unknown) => {
        throw explainLog(this.resource, table, error);
      });
    });
  }

  async #locate(where: Pick<SqlConnection, 'ask' | 'database'>): Promise<string> {
    const { dialect } = this.resource;
    const { schema, isFinal } = await dialect.log.locate(where, this.#name);
    const table = [schema, this.#name].flatMap((part) => (part ? dialect.quote(part) : [])).join('.');
    if (isFinal) this.#table = table;
    return table;
  }
}
