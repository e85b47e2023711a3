/** How an adapter takes part in two-phase commit. The coordinator decides when things happen and the adapter knows how. */
import type { AdapterConnection, CommitReply, TransactionAdapter, TransactionDefinition } from './adapter';

/** An adapter that can be a resource of an `XaAdapter`. */
export interface TwoPhaseAdapter<
  Connection extends TwoPhaseConnection = TwoPhaseConnection,
> extends TransactionAdapter<Connection> {
  readonly twoPhase: TwoPhaseParticipant<Connection>;
}

/** A connection of a `TwoPhaseAdapter`. Releasing or destroying it must leave a prepared branch prepared. */
export interface TwoPhaseConnection extends AdapterConnection {
  /** True from the moment that it calls `host.lost`. It sends nothing after that. */
  readonly isLost: boolean;
  /**
   * Gives the connection up at once, as if it had died with `error`: it calls `host.lost`, and whatever is in flight
   * rejects. Does nothing if the connection is lost or released already.
   */
  abandon(error: unknown): void;
}

/**
 * The name of a branch, as in X/Open XA. Where a protocol wants a format id, use 1. Each part has up to 64 ASCII
 * letters, digits, dots, dashes, underscores and colons. `gtrid` has exactly two colons, so a server that takes a single
 * name can be given `<gtrid>:<bqual>`.
 */
export interface Xid {
  readonly gtrid: string;
  readonly bqual: string;
}

/** How a transaction is to end, or has ended. */
export type Decision = 'commit' | 'rollback';

/**
 * The server's answer to PREPARE. After any but `'prepared'` the branch is over, and the connection can be used again.
 *
 * - `'prepared'`: the branch is on disk, outlives its connection and a crash of the server, and can still go either way.
 * - `'read-only'`: it changed nothing, and the server has forgotten it.
 * - `'rolled-back'`: the server refused. `error` is its reason, and is delivered as it is.
 */
export type PrepareReply =
  | { readonly outcome: 'prepared' | 'read-only' }
  | { readonly outcome: 'rolled-back'; readonly error?: unknown };

/**
 * The server's answer to the second phase.
 *
 * - `'commit'` or `'rollback'`: the server had the branch, and that is how it ended, be it against the decision.
 * - `'not-found'`: the server has no such branch (XAER_NOTA), or another connection is busy with it.
 */
export type FinishReply = Decision | 'not-found';

/**
 * The commands of two-phase commit. Each runs on a connection from the adapter's own `connect`, one at a time, and the
 * coordinator abandons the connection if no answer comes. A branch goes through these calls:
 *
 * ```text
 * demarcation.start ─▶ statements ─▶ demarcation.end ─┬▶ prepare ─▶ finish
 *                                                     └▶ demarcation.commit or demarcation.rollback
 * ```
 * Without `demarcation`, the connection's own `begin`, `commit` and `rollback` stand in its place. They also run a
 * transaction that can never be prepared, such as a read-only one.
 */
export interface TwoPhaseParticipant<Connection extends TwoPhaseConnection = TwoPhaseConnection> {
  /** For a server that must be given a branch's name before its first statement, as XA has it. */
  readonly demarcation?: BranchDemarcation<Connection>;
  /** For a server that ties a prepared branch to the connection that prepared it. */
  readonly takeover?: BranchTakeover<Connection>;

  /**
   * Prepares the connection's transaction. Resolves only when the outcome is certain. After a rejection the branch may
   * be prepared, so the coordinator calls `finish` to roll it back.
   */
  prepare(connection: Connection, xid: Xid): Promise<PrepareReply>;
  /**
   * Commits or rolls back a prepared branch. `isOwner` says that this connection prepared it. If not, the connection is
   * in no transaction, and may belong to another process. Never answer a rollback of a missing branch with
   * `'rollback'`: the coordinator takes that as proof that the branch was not committed.
   */
  finish(connection: Connection, xid: Xid, decision: Decision, isOwner: boolean): Promise<FinishReply>;
  /**
   * The prepared branches, whoever made them. The connection is in no transaction.
   *
   * Recovery deletes a decision once none of its branches is listed, and rolls back a branch that has no decision. So a
   * branch must be listed from before `prepare` resolves until its end is on disk: also while another connection holds
   * or commits it, and as soon as a restarted server answers. Reject rather than give part of the list.
   */
  listPrepared(connection: Connection): Promise<readonly Xid[]>;
  /**
   * Says which server the connection leads to, since only the one that prepared a branch is believed when it does not
   * list it. `server` must stay the same through a restart, and differ between servers that do not share their store.
   * `isReplica` marks a server whose list may lag. Without `originOf`, this is also called once for each branch.
   */
  serverOf(connection: Connection): Promise<{ readonly server: string; readonly isReplica: boolean }>;

  /**
   * Gives the server, as `serverOf` does, and a `mark` of up to 13 lower-case hex digits by which `statusesOf` or
   * `takeover` will know the branch. It is called before `demarcation.start`, or else after the last statement.
   */
  originOf?(connection: Connection): Promise<BranchOrigin>;
  /**
   * For a server that remembers how transactions ended: the status behind each of `marks`, or `undefined` if it is
   * forgotten. This shows a branch that was ended against the decision. One that voted `'read-only'` is no rollback.
   */
  statusesOf?(
    connection: Connection,
    marks: readonly string[],
  ): Promise<readonly (Decision | 'open' | undefined)[]>;
  /** The connection's database, if `listPrepared` also lists the branches of others. Recovery leaves those alone. */
  databaseOf?(connection: Connection): string;
  /**
   * Undoes session settings that would get in the way of recovery, on a connection that is in no transaction. Resolves
   * with whether there were any, and if so the connection is destroyed after use.
   */
  normalize?(connection: Connection): Promise<boolean>;
  /**
   * For `setup()`: finds a setting that rules two-phase commit out, and those that make it less durable. Each text
   * continues the sentence 'The resource "key" …'. With `isLog`, the resource will never be asked to prepare.
   */
  inspect?(
    connection: Connection,
    role: { readonly isLog: boolean },
  ): Promise<{ readonly blocker: string | undefined; readonly warnings: readonly string[] }>;
  /** If `error` comes from a setting or a missing privilege, says what to do. The text continues the same sentence. */
  explain?(error: unknown, during: 'prepare' | 'recovery'): string | undefined;
}

/** Where a branch runs. */
export interface BranchOrigin {
  readonly server: string;
  readonly mark: string;
}

/** The commands for a branch that has its name from the start, and is not prepared. */
export interface BranchDemarcation<Connection extends TwoPhaseConnection = TwoPhaseConnection> {
  /** Begins the branch. It may be put off, as `begin` may. An adapter with no `isolationLevels` is asked for none. */
  start(connection: Connection, xid: Xid, definition: TransactionDefinition): Promise<void> | void;
  /** Says that no more statements follow. If it rejects, the transaction rolls back. */
  end(connection: Connection, xid: Xid): Promise<void>;
  /** Commits in one phase, when no other resource was used. As with `commit`, a rejection is an unknown outcome. */
  commit(connection: Connection, xid: Xid): Promise<CommitReply>;
  /** Rolls back, also after `end` has failed. If this rejects, the connection is destroyed. */
  rollback(connection: Connection, xid: Xid): Promise<void>;
}

/**
 * How another connection takes a prepared branch over. A server may acknowledge a commit that comes just as the old
 * connection closes, and show the branch again after its next restart. So the decision on a branch that was taken over
 * is kept until `uptime` shows a restart.
 */
export interface BranchTakeover<Connection extends TwoPhaseConnection = TwoPhaseConnection> {
  /** Tells the user what to do about a connection that `detach` could not close. */
  readonly advice: string;

  /**
   * Closes the connections that still hold `branches`, and says of each branch whether it is held even so, free to be
   * finished, or has ended. A holder first gets `grace` ms to finish by itself. With 0, the caller has abandoned the
   * holder. The coordinator sets no limit on this call: abandon `connection` if a command takes more than `timeout` ms.
   */
  detach(
    connection: Connection,
    branches: readonly { readonly xid: Xid; readonly mark: string }[],
    limits: { readonly grace: number; readonly timeout: number },
  ): Promise<readonly ('held' | 'free' | 'ended')[]>;
  /** Seconds since the server started. */
  uptime(connection: Connection): Promise<number>;
}
