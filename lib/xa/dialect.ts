import type { TransactionAdapter } from '../adapter/adapter';
import type { SqlConnection } from '../sql/sql-connection';
import type { BranchId } from './ids';

export type Decision = 'commit' | 'rollback';

/** Runs a command within a time limit, and gives its rows as text. */
export type Ask = (sql: string) => Promise<(string | undefined)[][]>;

/** One database of an `XaAdapter`. */
export interface Resource {
  readonly key: string;
  readonly adapter: TransactionAdapter<SqlConnection>;
  readonly dialect: Dialect;
}

/** What a server's error means to the protocol. */
export type Meaning =
  | 'no such branch'
  | 'branch had no writes'
  | 'branch is busy'
  | 'prepare is off'
  | 'no room to prepare'
  | 'no such table'
  | 'no such column'
  | 'not allowed'
  | 'duplicate'
  | 'deadlock';

/** How a transaction stands, by the server's own record. */
export type Fate = Decision | 'open';

/** The commands of a protocol in which a branch is named when it begins, and closed before it ends. */
export interface Bracket {
  start(id: BranchId): string;
  end(id: BranchId): string;
  commitInOnePhase(id: BranchId): string;
  rollback(id: BranchId): string;
}

/** One kind of server's part in the protocol. Nothing that it puts in SQL needs quoting. */
export interface Dialect {
  readonly bracket?: Bracket;
  readonly log: LogDialect;
  meaningOf(error: unknown): Meaning | undefined;
  /** What recovery's account needs, to list and finish any instance's branches. */
  readonly privileges: string;

  /** Where a pool can have it off: turns it on, and gives whether it had to. */
  ensureAutocommit?(ask: Ask): Promise<boolean>;
  /** See `BranchId`. */
  markOf(connection: SqlConnection): Promise<string>;
  databaseOf(connection: SqlConnection): string;
  prepare(id: BranchId): string;
  finish(ask: Ask, id: BranchId, decision: Decision): Promise<unknown>;
  /** The ids of all prepared branches, whoever made them. */
  list(ask: Ask): Promise<string[]>;
  /**
   * Where a prepared branch stays with its connection: closes those that do not let go, and gives the branches
   * that are held even so. `areOurs` says that the connections have been given up, so there is no need to wait.
   */
  detach?(ask: Ask, ids: readonly BranchId[], areOurs: boolean): Promise<BranchId[]>;
  /** Where the server remembers how a transaction ended: the fate of each of `marks`. */
  fates?(ask: Ask, marks: readonly string[]): Promise<(Fate | undefined)[]>;
  /** What stands against two-phase commit on this server, and what makes it less durable. */
  inspect(ask: Ask, role: { isLog: boolean }): Promise<{ obstacle: string | undefined; warnings: string[] }>;
}

/** The SQL for the log's table. Each `table` is quoted already. */
export interface LogDialect {
  quote(identifier: string): string;
  create(table: string): string;
  /** Why the table would not keep a decision through a crash, or with its transaction. */
  defectOf(ask: Ask, table: string): Promise<string | undefined>;
  /** Writes a row in the connection's transaction. Gives that transaction's mark, if it has a fate. */
  insert(connection: SqlConnection, table: string, values: string): Promise<string | undefined>;
  /** What makes a SELECT see a commit that has only just let go of its locks. */
  readonly latest: string;
  /** Closes the connection that has written the row of `transaction`, and has not committed it. */
  evictWriter(ask: Ask, table: string, transaction: string): Promise<unknown>;
  remove(ask: Ask, table: string, condition: string): Promise<unknown>;
}

/** How long recovery lets a coordinator go on by itself, before it closes that coordinator's connection. */
export const PATIENCE = 1_000;
