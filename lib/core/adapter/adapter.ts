import type { Isolation } from '../options/options';

/** The options that every adapter takes. */
export interface AdapterOptions {
  /** Milliseconds to wait for a connection, or for a turn while a savepoint sends nothing. Default: 30,000. */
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
  /** The name of the database, as error messages show it. */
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

  /**
   * Takes a connection that is in no transaction. If it arrives after the core has stopped waiting, the core
   * releases it unused.
   */
  connect(host: ConnectionHost): Promise<Connection>;
  /**
   * Reads the real level of a transaction that set none, for a server that can be configured below
   * `defaultIsolation`. The core runs it as a statement of that transaction, when a scope that asks for a
   * level joins.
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
   * For an adapter made of adapters: takes a member's connection, with that member's timeout and deadlock
   * detection. The core watches the connection's `trouble`, cancels its statements and releases it.
   *
   * If the connection is lost, the transaction fails and every member's connection is destroyed. The
   * exception is a `commit` that is under way, which goes on with the other connections and decides the
   * outcome.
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
  /**
   * The core reads this before and after every statement and `release`. It must be up to date once an
   * operation has settled.
   */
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
  /**
   * Commits the transaction. Resolves only when the outcome is certain: a rejection means that it is unknown.
   */
  commit(): Promise<CommitReply>;
  /**
   * Called when a timeout or a cancellation comes during `commit`. A commit of several steps that has not yet
   * sent the deciding step should stop, and resolve with `'rolled-back'` and `reason`.
   */
  stopCommit?(reason: unknown): void;
  /** Rolls the transaction back. If this rejects, the core destroys the connection. */
  rollback(): Promise<void> | void;
  /** `'rollback'` also discards the savepoint. `name` is a safe identifier. May be put off like `begin`. */
  savepoint?(action: 'create' | 'release' | 'rollback', name: string): Promise<void> | void;
  /**
   * Asks the server to stop the running statement, without using the pool. Resolves once the request can no
   * longer hit a later statement. The core repeats the call while the statement keeps running.
   */
  cancel?(): Promise<void>;
  /**
   * With `covers`: returns the connection for a statement of `member`, after beginning that member's part of
   * the transaction.
   */
  enlist?(member: TransactionAdapter): Promise<AdapterConnection>;
  /** Called exactly once. Destroying must end any open transaction, and must not wait for the server. */
  release(destroy: boolean): Promise<void> | void;
}
