import type { SqlConnection } from '../../adapters/sql/sql-connection';
import { quoteTable } from '../../adapters/sql/sql-dialects';
import type { Ask } from '../../adapters/sql/ask';
import type { TransactionOrigin, Resource } from './dialect';
import { fingerprint, FORMAT, logTagIn, tagOf } from './ids';
import { entryOf, type LoggedBranch, LogTable } from './log-table';
import type { PrimaryConnections } from './primary-connections';
import { explainLog } from './configuration-errors';
import { LogMovedError } from './xa-errors';

/**
 * The record of the transactions that were decided to commit. Having no row means rollback.
 *
 * A coordinator writes its row in the log resource's own transaction before it prepares any branch. It decides by
 * committing that transaction. Suppose that recovery has seen a prepared branch, and then finds that no row and no open
 * transaction holds its key. The log's transaction must have rolled back, and no other can ever write the row. So
 * rollbacks need no record, and pruning cannot reopen a race that has been decided.
 *
 * This argument holds only on the server to which the row was written, so a transaction's id carries that server's tag.
 * MySQL needs the id before the first statement. The tag is therefore that of the server where the log was last seen,
 * and `write` checks that it is still right.
 */
export class DecisionLog {
  readonly resource: Resource;
  /** Goes into each branch's id, so that recovery with other log options does not take a missing row for a rollback. */
  readonly fingerprint: string;
  readonly ddl: string;
  readonly #name: string;
  /** The table with its schema, so that no `USE` or `search_path` can lead to another of that name. */
  #table: string | undefined;
  #tag: string | undefined;
  readonly #sessionsSeen = new WeakSet<object>();

  constructor(resource: Resource, name: string) {
    const quoted = quoteTable(resource.dialect, name);
    this.resource = resource;
    this.fingerprint = fingerprint(`${resource.key}:${name}`);
    this.ddl = resource.dialect.log.create(quoted);
    this.#name = name;
    if (name.includes('.')) this.#table = quoted;
  }

  /** The tag of the server where the log was last seen. Absent until the log has been seen. */
  get tag(): string | undefined {
    return this.#tag;
  }

  /**
   * Finds out which server a connection leads to, once for each connection. That is enough, as a failover brings new
   * ones.
   */
  async noteConnection(connection: SqlConnection, ask: Ask): Promise<void> {
    if (this.#sessionsSeen.has(connection.serverSession)) return;
    const { server, isReplica } = await this.resource.dialect.serverOf(ask);
    if (!isReplica) this.#noteServer(server, connection);
    this.#sessionsSeen.add(connection.serverSession);
  }

  /** Writes the row in the connection's transaction. */
  async write(
    connection: SqlConnection,
    transaction: string,
    branches: readonly LoggedBranch[],
  ): Promise<TransactionOrigin> {
    const table = this.#table ?? (await this.#locate(connection));
    const rest = `${FORMAT}, '${branches.map(entryOf).join(' ')}'`;
    const origin = await this.resource.dialect.log
      .insert(connection, table, transaction, rest)
      .catch((error: unknown) => {
        throw explainLog(this.resource, table, error);
      });
    const tag = this.#noteServer(origin.server, connection);
    if ((logTagIn(transaction) ?? tag) !== tag) throw new LogMovedError(this.resource);
    return origin;
  }

  /**
   * Runs `work` on the log's table, on a connection of its own. `tag` names the server that this connection leads to.
   */
  withConnection<T>(
    primaries: PrimaryConnections,
    work: (table: LogTable, tag: string) => Promise<T>,
  ): Promise<T> {
    return primaries.withConnection(this.resource, async (connection, server) => {
      const tag = this.#noteServer(server, connection);
      const table = this.#table ?? (await this.#locate(connection));
      return work(new LogTable(this.resource, table, connection), tag).catch((error: unknown) => {
        throw explainLog(this.resource, table, error);
      });
    });
  }

  #noteServer(server: string, where: Pick<SqlConnection, 'database'>): string {
    const database = this.#name.includes('.') ? '' : this.resource.dialect.databaseOf(where);
    return (this.#tag = tagOf(`${server}:${database}`));
  }

  async #locate(where: Pick<SqlConnection, 'ask' | 'database'>): Promise<string> {
    const { dialect } = this.resource;
    const { schema, isFinal } = await dialect.log.locate(where, this.#name);
    const table = [schema, this.#name].flatMap((part) => (part ? dialect.quote(part) : [])).join('.');
    if (isFinal) this.#table = table;
    return table;
  }
}
