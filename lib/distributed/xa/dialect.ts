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

/** The status of a transaction, as its server records it. */
export type TransactionStatus = Decision | 'open';

/** Where a transaction runs: its server, and the mark by which that server knows it. */
export interface TransactionOrigin {
  /** See `BranchId`. */
  readonly mark: string;
  /** See `Dialect.serverOf`. */
  readonly server: string;
}

/** MySQL's XA commands, with which a branch is named when it begins, and closed before it ends. */
export interface XaCommands {
  start(id: BranchId): string;
  end(id: BranchId): string;
  commitInOnePhase(id: BranchId): string;
  rollback(id: BranchId): string;
}

/**
 * How another connection takes a prepared branch over, on a server that ties it to the connection that prepared it.
 *
 * MariaDB offers a closing connection's branch to others a moment before InnoDB has let go of it. An XA COMMIT in that
 * moment succeeds, commits nothing, and hides the branch until the next restart. So `detach` waits until that moment
 * has passed. In case the wait was too short, the log keeps such a branch's row until the server has restarted.
 */
export interface BranchTakeover {
  /**
   * Closes the connections that still hold the branches `ids`. Returns the branches that are held even so, and those
   * that are free. The rest have ended. With `isCoordinator`, the caller has abandoned those connections itself, so
   * they get no time to finish.
   */
  detach(
    ask: Ask,
    ids: readonly BranchId[],
    isCoordinator: boolean,
  ): Promise<{ held: BranchId[]; free: BranchId[] }>;
  /** Seconds since the server started. */
  uptime(ask: Ask): Promise<number>;
}

/** What the protocol needs from one kind of server. No id or mark that goes into its SQL needs quoting. */
export interface Dialect extends SqlDialect<ErrorKind> {
  readonly xaCommands?: XaCommands;
  readonly takeover?: BranchTakeover;
  readonly log: LogDialect;
  /** Tells the user which privileges recovery's account needs, to list and finish any instance's branches. */
  readonly privilegeAdvice: string;

  /** `server` is a fingerprint that survives a restart. A replica has a different one by the time it is writable. */
  serverOf(ask: Ask): Promise<{ server: string; isReplica: boolean }>;
  originOf(connection: SqlConnection): Promise<TransactionOrigin>;
  databaseOf(where: Pick<SqlConnection, 'database'>): string;
  prepare(id: BranchId): string;
  /**
   * Commits or rolls back a prepared branch, and returns how it ended. `isOwner` says that this connection prepared it.
   */
  finish(ask: Ask, id: BranchId, decision: Decision, isOwner: boolean): Promise<Decision>;
  /** The ids of all prepared branches, whoever made them. */
  list(ask: Ask): Promise<string[]>;
  /**
   * The status of the transaction behind each of `marks`. Absent if the server does not remember how transactions
   * ended.
   */
  statusesOf?(ask: Ask, marks: readonly string[]): Promise<(TransactionStatus | undefined)[]>;
  /** Finds a setting that rules out two-phase commit on this server, and those that make it less durable. */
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
  /** Waits until the row's commit is on disk. Only a server that can show a commit before that has this method. */
  waitUntilDurable?(ask: Ask, table: string, transaction: string): Promise<unknown>;
  /** Closes the connection that has written the row of `transaction`, and has not committed it. */
  disconnectWriter(connection: AutocommitConnection, table: string, transaction: string): Promise<unknown>;
  /** The clause that makes a write last through a crash. */
  readonly durableClause: string;
  /** The server's time, in whole seconds since 1970. */
  readonly now: string;
}

/** How many ms recovery lets a coordinator go on by itself, before it closes that coordinator's connection. */
export const COORDINATOR_GRACE = 1_000;
