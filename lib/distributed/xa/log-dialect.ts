import type { BranchOrigin } from '../../core/adapter/two-phase';
import type { SqlConnection } from '../../adapters/sql/sql-connection';
import type { SqlDialect } from '../../adapters/sql/sql-dialects';
import type { Ask } from '../../adapters/sql/ask';
import type { AutocommitConnection } from '../../adapters/sql/autocommit-connection';

/** The SQL for the log's table. Each `table` is quoted already, and no id needs quoting. */
export interface LogDialect extends SqlDialect {
  /** The schema that a new connection finds the table `name` in, or else would create it in. */
  locate(
    where: Pick<SqlConnection, 'ask' | 'database'>,
    name: string,
  ): Promise<{ schema: string | undefined; isFinal: boolean }>;
  create(table: string): string;
  /** Writes a row in the connection's transaction. */
  insert(connection: SqlConnection, table: string, transaction: string, rest: string): Promise<BranchOrigin>;
  /** Waits until the row's commit is on disk. Only a server that can show a commit before that has this method. */
  waitUntilDurable?(ask: Ask, table: string, transaction: string): Promise<unknown>;
  /** Closes the connection that has written the row of `transaction`, and has not committed it. */
  disconnectWriter(connection: AutocommitConnection, table: string, transaction: string): Promise<unknown>;
  /** The clause that makes a write last through a crash. */
  readonly durableClause: string;
  /** The server's time, in whole seconds since 1970. */
  readonly now: string;
}
