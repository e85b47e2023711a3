/** What two-phase commit and the outbox need from the built-in SQL adapters. It is no part of the public interface. */
import type { Observable } from 'rxjs';
import type { CommitReply, TransactionAdapter, TransactionDefinition } from '../../core/adapter/adapter';
import type { TwoPhaseConnection } from '../../core/adapter/two-phase';

/** After this many ms of silence, the operating system starts to check that the server's machine is still there. */
export const KEEP_ALIVE_DELAY = 30_000;

/** What the connections of one adapter share. */
export interface PoolSettings<Pool> {
  readonly pool: Pool;
  readonly acquireTimeout: number;
  readonly replyTimeout: number;
}

export type SqlFamily = 'postgresql' | 'mysql';

/** The adapters whose connections are `SqlConnection`s. */
export const sqlFamilies: WeakMap<TransactionAdapter, SqlFamily> = new WeakMap();

/** The adapters that can listen for notifications on a channel. */
export const listenFunctions: WeakMap<TransactionAdapter, (channel: string) => Observable<void>> =
  new WeakMap();

/**
 * A connection of a SQL adapter. A `command` argument is sent in place of the usual command. Only MySQL takes
 * one for `begin` and `rollback`.
 */
export interface SqlConnection extends TwoPhaseConnection {
  /** The same object for as long as the server keeps this session's state. */
  readonly serverSession: object;
  /** The database that the pool is set to, as it is spelled there. */
  readonly database: string;

  begin(definition: TransactionDefinition, command?: string): Promise<void> | undefined;
  /** If `command` prepares the transaction, `'committed'` means that it is prepared. */
  commit(command?: string): Promise<CommitReply>;
  rollback(command?: string): Promise<void>;
  cancel(): Promise<void>;
  /**
   * Runs a command of the library's own. The pool's settings do not change the shape or the types of its
   * rows.
   */
  ask(sql: string): Promise<unknown[][]>;
}
