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
 * A coordinator writes its row in the log resource's own transaction before it prepares any branch, and decides
 * by committing that. So whoever has seen a prepared branch and then finds its key free knows that this
 * transaction has rolled back, and no other can ever write the row. That needs no record of rollbacks, which
 * is why pruning cannot bring a decided race back.
 *
 * All that holds only on the server to which the row was written, so a transaction's id has that server's tag.
 * MySQL wants the id before the first statement, so the tag is that of the server last seen, and `write` checks it.
 */
export class DecisionLog {
  readonly resource: Resource;
  /** Part of each branch's id, so that a recoverer with other options does not take a missing row for a rollback. */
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

  /** That of the server where the log was last seen, if it has been. */
  get tag(): string | undefined {
    return this.#tag;
  }

  /** Looks where a connection leads, unless it has been seen before. A failover brings new ones. */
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

  /** Works with the table on a connection of its own. `tag` is that of the server that it leads to. */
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
