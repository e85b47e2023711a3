import type { BranchOrigin, TwoPhaseConnection } from '../../core/adapter/two-phase';
import { autocommitOn } from '../../adapters/sql/autocommit-connection';
import type { SqlConnection } from '../../adapters/sql/sql-connection';
import { quoteTable } from '../../adapters/sql/sql-dialects';
import { fingerprint, FORMAT, logTagIn, tagOf } from './ids';
import type { LogDialect } from './log-dialect';
import { entryOf, type LoggedBranch, LogTable } from './log-table';
import type { PrimaryConnection, PrimaryConnections } from './primary-connections';
import { databaseOf, type Resource } from './resource';
import { ResourceCommands } from './resource-commands';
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
 * XA needs the id before the first statement. The tag is therefore that of the server where the log was last seen,
 * and `write` checks that it is still right.
 */
export class DecisionLog {
  /** A SQL adapter, so its connections are `SqlConnection`s. */
  readonly resource: Resource;
  readonly dialect: LogDialect;
  /** Goes into each branch's id, so that recovery with other log options does not take a missing row for a rollback. */
  readonly fingerprint: string;
  readonly ddl: string;
  readonly #name: string;
  /** The table with its schema, so that no `USE` or `search_path` can lead to another of that name. */
  #table: string | undefined;
  #tag: string | undefined;
  readonly #sessionsSeen = new WeakSet<object>();

  constructor(resource: Resource, dialect: LogDialect, name: string) {
    const quoted = quoteTable(dialect, name);
    this.resource = resource;
    this.dialect = dialect;
    this.fingerprint = fingerprint(`${resource.key}:${name}`);
    this.ddl = dialect.create(quoted);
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
  async noteConnection(connection: TwoPhaseConnection, timeout: number): Promise<void> {
    const { serverSession } = connection as SqlConnection;
    if (this.#sessionsSeen.has(serverSession)) return;
    const { server, isReplica } = await new ResourceCommands(this.resource, connection, timeout).serverOf();
    if (!isReplica) this.#noteServer(server, connection);
    this.#sessionsSeen.add(serverSession);
  }

  /** Writes the row in the connection's transaction. The origin's `server` is a fingerprint. */
  async write(
    connection: TwoPhaseConnection,
    transaction: string,
    branches: readonly LoggedBranch[],
  ): Promise<BranchOrigin> {
    const sql = connection as SqlConnection;
    const table = this.#table ?? (await this.#locate(sql));
    const rest = `${FORMAT}, '${branches.map(entryOf).join(' ')}'`;
    const origin = await this.dialect.insert(sql, table, transaction, rest).catch((error: unknown) => {
      throw explainLog(this, table, error);
    });
    const server = fingerprint(origin.server);
    const tag = this.#noteServer(server, connection);
    if ((logTagIn(transaction) ?? tag) !== tag) throw new LogMovedError(this.resource);
    return { mark: origin.mark, server };
  }

  /**
   * Runs `work` on the log's table, on a connection of its own. `tag` names the server that this connection leads to.
   */
  withConnection<T>(
    primaries: PrimaryConnections,
    work: (table: LogTable, tag: string, primary: PrimaryConnection) => Promise<T>,
  ): Promise<T> {
    return primaries.withConnection(this.resource, async (primary) => {
      const tag = this.#noteServer(primary.server, primary.connection);
      const connection = autocommitOn({ ...primary, connection: primary.connection as SqlConnection });
      const name = this.#table ?? (await this.#locate(connection));
      const table = new LogTable(this.resource, this.dialect, name, connection);
      return work(table, tag, primary).catch((error: unknown) => {
        throw explainLog(this, name, error);
      });
    });
  }

  #noteServer(server: string, connection: TwoPhaseConnection): string {
    const database = this.#name.includes('.') ? '' : databaseOf(this.resource, connection);
    return (this.#tag = tagOf(`${server}:${database}`));
  }

  async #locate(where: Pick<SqlConnection, 'ask' | 'database'>): Promise<string> {
    const { dialect } = this;
    const { schema, isFinal } = await dialect.locate(where, this.#name);
    const table = [schema, this.#name].flatMap((part) => (part ? dialect.quote(part) : [])).join('.');
    if (isFinal) this.#table = table;
    return table;
  }
}
