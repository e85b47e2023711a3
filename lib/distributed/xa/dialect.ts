import type { TransactionAdapter } from '../../core/adapter/adapter';
import type { SqlConnection } from '../../adapters/sql/sql-connection';
import type { SqlDialect, TableErrorKind } from '../../adapters/sql/sql-dialects';
import type { Ask } from '../../adapters/sql/ask';
import type { AutocommitConnection } from '../../adapters/sql/autocommit-connection';
import type { BranchId } from './ids';

export type Decision = 'commit' | 'rollback';

/** One database of an `XaAdapter`. */
export interface Resource {
  readonly key: string;
  readonly adapter: TransactionAdapter<SqlConnection>;
  readonly dialect: Dialect;
}

/** What a server's error means to the protocol. */
export type ErrorKind =
  'no such branch' | 'branch is busy' | 'prepare is off' | 'no room to prepare' | TableErrorKind;

/** How a transaction stands, by the server's own record. */
export type TransactionStatus = Decision | 'open';

/** A transaction on a server. */
export interface TransactionOrigin {
  /** See `BranchId`. */
  readonly mark: string;
  /** See `Dialect.serverOf`. */
  readonly server: string;
}

/** The commands of a protocol in which a branch is named when it begins, and closed before it ends. */
export interface XaCommands {
  start(id: BranchId): string;
  end(id: BranchId): string;
  commitInOnePhase(id: BranchId): string;
  rollback(id: BranchId): string;
}

/**
 * For a server on which a prepared branch stays with its connection.
 *
 * MariaDB offers a closing connection's branch to others a moment before InnoDB has let go of it. An XA COMMIT in
 * that moment succeeds, commits nothing, and hides the branch until the next restart. So `detach` stays clear of
 * it, and in case that was not enough, the row of such a branch is kept until the server has restarted.
 */
export interface BranchTakeover {
  /**
   * Closes the connections that do not let go of `ids`. Gives the branches that are held even so, and those that
   * are free. The rest have ended. `areOurs` says that the connections were given up, so there is no need to wait.
   */
  detach(
    ask: Ask,
    ids: readonly BranchId[],
    isCoordinator: boolean,
  ): Promise<{ held: BranchId[]; free: BranchId[] }>;
  /** Seconds since the server started. */
  uptime(ask: Ask): Promise<number>;
}

/** One kind of server's part in the protocol. Nothing that it puts in SQL needs quoting. */
export interface Dialect extends SqlDialect<ErrorKind> {
  readonly xaCommands?: XaCommands;
  readonly takeover?: BranchTakeover;
  readonly log: LogDialect;
  /** What recovery's account needs, to list and finish any instance's branches. */
  readonly privilegeAdvice: string;

  /** `server` is a fingerprint that lasts through a restart, and that none of its replicas has once it is writable. */
  serverOf(ask: Ask): Promise<{ server: string; isReplica: boolean }>;
  originOf(connection: SqlConnection): Promise<TransactionOrigin>;
  databaseOf(where: Pick<SqlConnection, 'database'>): string;
  prepare(id: BranchId): string;
  /** Gives how the branch ended. `isOwner` says that this is the connection that prepared it. */
  finish(ask: Ask, id: BranchId, decision: Decision, isOwner: boolean): Promise<Decision>;
  /** The ids of all prepared branches, whoever made them. */
  list(ask: Ask): Promise<string[]>;
  /** Where the server remembers how a transaction ended: the fate of each of `marks`. */
  statusesOf?(ask: Ask, marks: readonly string[]): Promise<(TransactionStatus | undefined)[]>;
  /** What stands against two-phase commit on this server, and what makes it less durable. */
  inspect(ask: Ask, role: { isLog: boolean }): Promise<{ blocker: string | undefined; warnings: string[] }>;
}

/** The SQL for the log's table. Each `table` is quoted already. */
export interface LogDialect {
  /** The schema that a new connection finds the table `name` in, or else would create it in. */
  locate(
    where: Pick<SqlConnection, 'ask' | 'database'>,
    name: string,
  ): Promise<{ schema: string | undefined; isFinal: boolean }>;
  create(table: string): string;
  /** Writes a row in the connection's transaction. */
  insert(
    connection: SqlConnection,
    table: string,
    transaction: string,
    rest: string,
  ): Promise<TransactionOrigin>;
  /** Where a commit shows before it is on disk: waits until that of the row is. */
  waitUntilDurable?(ask: Ask, table: string, transaction: string): Promise<unknown>;
  /** Closes the connection that has written the row of `transaction`, and has not committed it. */
  disconnectWriter(connection: AutocommitConnection, table: string, transaction: string): Promise<unknown>;
  /** The clause that makes a write last through a crash. */
  readonly durableClause: string;
  /** The server's time, in whole seconds since 1970. */
  readonly now: string;
}

/** How long recovery lets a coordinator go on by itself, before it closes that coordinator's connection. */
export const COORDINATOR_GRACE = 1_000;
