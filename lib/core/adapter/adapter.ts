import type { Isolation } from '../options/options';

/** The options that every adapter takes. */
export interface AdapterOptions {
  /** Milliseconds to wait for a connection, or behind an idle savepoint scope. Default: 30,000. */
  readonly acquireTimeout?: number | undefined;
  /** Refuses statements outside a transaction, where they would otherwise autocommit. */
  readonly requireTransaction?: boolean | undefined;
}

/**
 * One driver's mechanics. The core decides when things happen and the adapter knows how.
 * An adapter builds its query methods on `statement()`.
 */
export interface TransactionAdapter<
  Connection extends AdapterConnection = AdapterConnection,
> extends AdapterOptions {
  /** What errors call the database. */
  readonly name: string;
  /** The levels that `begin` can set. Any other is refused before a connection is taken. */
  readonly isolationLevels: readonly Isolation[];
  /** The database's documented level for a transaction that sets none. */
  readonly defaultIsolation?: Isolation;
  /** Milliseconds for a transaction whose scope and manager set no `timeout`. */
  readonly defaultTimeout?: number;
  /** Whether its connections have `savepoint`, which `NESTED` needs. */
  readonly supportsSavepoints?: boolean;
  /** Turns on deadlock detection. Adapters that share a pool give the same object as `pool`. */
  readonly capacity?: { readonly pool: object; readonly size: number };

  /** Takes a connection that is in no transaction. One that comes too late is released unused. */
  connect(host: ConnectionHost): Promise<Connection>;
  /**
   * The level that a transaction which set none really has, for a server that can be set below `defaultIsolation`.
   * It runs as a statement of that transaction, when a scope that asks for a level joins it.
   */
  readIsolation?(connection: Connection): Promise<Isolation | undefined>;
  /** Whether a transaction that failed with `error` may succeed if it is run again. */
  isTransient?(error: unknown): boolean;
  /** For an adapter made of adapters: whether `member`'s statements and scopes join its transactions. */
  covers?(member: TransactionAdapter): boolean;
}

/** What the core offers to one connection. */
export interface ConnectionHost {
  /** Aborts when nobody waits for `connect` any more, so that it may leave the pool's queue and reject. */
  readonly signal: AbortSignal;
  /** Reports that the connection is beyond use. Its transaction fails at once with `error`. */
  lost(error: unknown): void;
  /**
   * Takes a member's connection, with its timeout and deadlock detection. The core watches its `trouble`,
   * cancels on it and releases it. If it is lost, the transaction fails and every member is destroyed,
   * unless `commit` is under way: that goes on with the others, and decides the outcome.
   */
  borrow<Connection extends AdapterConnection>(member: TransactionAdapter<Connection>): Promise<Connection>;
}

/** What `begin` is asked for. */
export interface TransactionDefinition {
  readonly isolation: Isolation | undefined;
  readonly readOnly: boolean;
  readonly name: string | undefined;
}

/** What the database did to a transaction without being asked by the core. More kinds may be added. */
export interface TransactionTrouble {
  /**
   * - `'failed'`: it cannot commit, unless it is rolled back to a savepoint.
   * - `'rolled-back'`: it is gone, with its savepoints.
   * - `'committed'`: it is over, and some of it may be committed.
   */
  readonly kind: 'failed' | 'rolled-back' | 'committed';
  readonly cause?: unknown;
}

/**
 * The database's answer to COMMIT. `error` is its reason for refusing, and is delivered as it is.
 * `'mixed'` says that only part of the transaction took effect. More outcomes may be added.
 */
export type CommitReply =
  | { readonly outcome: 'committed' }
  | { readonly outcome: 'rolled-back'; readonly error?: unknown }
  | { readonly outcome: 'mixed'; readonly error: unknown };

/**
 * A connection, session or channel that is on loan to one transaction or one autocommit statement.
 * By default the core starts one operation on it at a time. Only `cancel`, `stopCommit` and `release` can
 * overlap another.
 */
export interface AdapterConnection {
  /** Read around every statement and around `release`. It must be current once an operation has settled. */
  readonly trouble?: TransactionTrouble | undefined;
  /**
   * How many of a transaction's statements may be in flight at once. Default: 1. Above that, the connection
   * must run them in the order started, and none may take effect if one ahead of it ended the transaction.
   */
  readonly pipelineDepth?: number;

  /**
   * Begins a transaction. To save a round trip it may send nothing yet, and put BEGIN in front of the next
   * operation. If BEGIN then fails, that operation must not run, and the adapter calls `host.lost`.
   */
  begin(definition: TransactionDefinition): Promise<void> | void;
  /** Sends what `begin` and `savepoint` have put off, for `begin: 'eager'` and before a connection is lent. */
  flush?(): Promise<void> | void;
  /** Resolves only when the outcome is certain. A rejection means that it is unknown. */
  commit(): Promise<CommitReply>;
  /**
   * A timeout or a cancellation came during `commit`. One of several steps that has not sent the deciding one
   * should stop, and resolve with `'rolled-back'` and `reason`.
   */
  stopCommit?(reason: unknown): void;
  /** After a rejection the connection is destroyed. */
  rollback(): Promise<void> | void;
  /** `'rollback'` also discards the savepoint. `name` is a safe identifier. May be put off like `begin`. */
  savepoint?(action: 'create' | 'release' | 'rollback', name: string): Promise<void> | void;
  /**
   * Asks the server to stop the running statement, without using the pool. Resolves once the request can
   * no longer hit a later one. It is repeated while the statement runs on.
   */
  cancel?(): Promise<void>;
  /** With `covers`: the connection for a statement of `member`, its own part of the transaction begun. */
  enlist?(member: TransactionAdapter): Promise<AdapterConnection>;
  /** Called exactly once. Destroying must end any open transaction, and must not wait for the server. */
  release(destroy: boolean): Promise<void> | void;
}
