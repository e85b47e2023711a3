import type { QueryOptions } from 'mysql2';
import type {
  CommitReply,
  ConnectionHost,
  TransactionDefinition,
  TransactionTrouble,
} from '../../core/adapter/adapter';
import type { BatchConnection, BatchReply } from '../../core/adapter/batch-connection';
import type { Isolation } from '../../core/options/options';
import type { SavepointAction } from '../sql/commands';
import type { PoolSettings, SqlConnection } from '../sql/sql-connection';
import type { Loan } from '../../core/statement/lend';
import type { IdleLimit } from '../../core/statement/stream-watch';
import { BatchSender } from './batch-sender';
import { lendConnection } from './connection-loan';
import { type DriverPool, isCommitRefusal, type NativeConnection, STATUS } from './driver';
import { DeferredCommands } from './deferred-commands';
import { readIsolation } from './server-settings';
import { StatementRunner } from './statement-runner';
import { TransactionWatch } from './transaction-watch';
import { type Reply, ProtocolHandler } from './protocol-handler';

/** What the connections of one adapter share. */
export interface ConnectionSettings extends PoolSettings<DriverPool> {
  readonly combineStatements: boolean;
}

/** One pooled mysql2 connection, for as long as it is checked out. */
export class MysqlConnection implements SqlConnection, BatchConnection<QueryOptions> {
  /** The prepared statements of cursors, which outlive a transaction unless they are closed. */
  readonly cursors: Set<QueryOptions> = new Set();
  readonly #settings: ConnectionSettings;
  readonly #protocol: ProtocolHandler;
  readonly #watch: TransactionWatch;
  readonly #deferred: DeferredCommands;
  readonly #runner: StatementRunner;
  /** The batch that is being sent, or is about to be. */
  #batch: BatchSender | undefined;
  #isReadOnly = false;

  constructor(settings: ConnectionSettings, native: NativeConnection, host: ConnectionHost) {
    this.#settings = settings;
    this.#protocol = new ProtocolHandler(native, settings.replyTimeout, (error) => host.lost(error));
    this.#watch = new TransactionWatch(this.#protocol);
    this.#deferred = new DeferredCommands(this.#protocol);
    this.#runner = new StatementRunner(
      this.#protocol,
      this.#watch,
      this.#deferred,
      settings.combineStatements,
    );
  }

  get trouble(): TransactionTrouble | undefined {
    return this.#watch.trouble;
  }

  get serverSession(): object {
    return this.#settings.pool.config.resetOnRelease ? this : this.#protocol.native;
  }

  get database(): string {
    return this.#protocol.native.config.database ?? '';
  }

  get isLost(): boolean {
    return this.#protocol.lost !== undefined;
  }

  begin(definition: TransactionDefinition, xaStart?: string): Promise<void> | undefined {
    this.#runner.transactionName = definition.name;
    this.#isReadOnly = definition.readOnly;
    this.#watch.isInTransaction = true;
    this.#watch.isXaBranch = xaStart !== undefined;
    this.#deferred.begin(definition, xaStart);
    return this.#flushUnlessCanDefer();
  }

  flush(): Promise<void> {
    return this.#runner.inTurn(() => this.#deferred.send());
  }

  async commit(command = 'COMMIT'): Promise<CommitReply> {
    this.#watch.isInTransaction = false;
    try {
      if (this.#deferred.isBegun) await this.#protocol.ask(command, false);
      return { outcome: 'committed' };
    } catch (error) {
      if (!isCommitRefusal(error)) throw error;
      // The reply has no status, so the connection may still be in the transaction.
      this.#protocol.lose(error);
      return { outcome: 'rolled-back', error };
    }
  }

  /**
   * ROLLBACK is sent even if the server has ended the transaction, because nothing else clears its isolation
   * level and access mode.
   */
  async rollback(command = 'ROLLBACK'): Promise<void> {
    this.#watch.isInTransaction = false;
    if (this.#deferred.isBegun)
      await this.#watch.checkRollback((await this.#protocol.ask(command)).warningStatus);
  }

  savepoint(action: SavepointAction, name: string): Promise<void> {
    return this.#runner.inTurn(async () => {
      const rollback = this.#deferred.savepoint(action, name);
      if (action === 'create') await this.#flushUnlessCanDefer();
      else if (rollback && !this.trouble)
        await this.#watch.checkRollback((await this.#protocol.ask(rollback)).warningStatus);
    });
  }

  cancel(): Promise<void> {
    this.#batch?.cancel();
    return this.#protocol.killStatement();
  }

  ask(sql: string): Promise<unknown[][]> {
    return !this.#deferred.isEmpty
      ? this.#deferred.send().then(() => this.ask(sql))
      : this.#protocol.askCancellable(sql);
  }

  abandon(error: unknown): void {
    this.#protocol.lose(error);
  }

  query<T>(method: 'query' | 'execute', options: QueryOptions): Promise<Reply<T>> {
    return this.#runner.query(method, options);
  }

  batch(statements: readonly QueryOptions[]): Promise<Reply[]> {
    return this.#senderOf(statements)
      .send()
      .finally(() => (this.#batch = undefined));
  }

  canCommitBatch(statements: readonly QueryOptions[]): boolean {
    return this.#senderOf(statements).fitsOneText();
  }

  commitBatch(statements: readonly QueryOptions[]): Promise<BatchReply> {
    return this.#senderOf(statements).sendWithCommit();
  }

  /** Makes the exchanges of one statement. `sql` is absent if they run none of a user's text. */
  run<T>(sql: string | undefined, exchange: (protocol: ProtocolHandler) => Promise<T>): Promise<T> {
    return this.#runner.run(sql, exchange);
  }

  /** The level that the session gives a transaction which sets none. */
  readIsolation(): Promise<Isolation | undefined> {
    return this.#runner.inTurn(() => readIsolation(this.#protocol));
  }

  countWrites(): Promise<string> {
    return this.#runner.inTurn(() => this.#watch.countWrites());
  }

  lend(whyRefused: () => Error | undefined, idleLimit: IdleLimit = () => Infinity): Loan<NativeConnection> {
    const queue = this.#runner.share();
    return lendConnection({
      protocol: this.#protocol,
      transactionName: this.#runner.transactionName,
      acquireTimeout: this.#settings.acquireTimeout,
      whyRefused,
      idleLimit,
      run: (sql, exchange) => this.run(sql, exchange),
      hasWaiters: () => queue.hasWaiters,
      onFailure: (wasUnsent) => {
        // The unsent command may have been the one that undoes a lock or a setting.
        if (wasUnsent) this.#runner.session.markDirty();
        else this.#runner.session.markUsed();
      },
      finish: async () => {
        // The queue is first come, first served, so this waits for all that was submitted.
        await this.#runner.inTurn(() => Promise.resolve());
        if (!this.#watch.isInTransaction && !this.#protocol.lost)
          this.#runner.refuseOpenTransaction(undefined);
      },
    });
  }

  closeCursor(cursor: QueryOptions): void {
    if (this.cursors.delete(cursor) && !this.#protocol.lost) this.#protocol.native.unprepare(cursor);
  }

  release(destroy: boolean): void {
    for (const cursor of this.cursors) this.closeCursor(cursor);
    const hasLeftovers =
      this.#runner.session.isDirty ||
      (this.#protocol.hasMetReadOnly && !this.#isReadOnly) ||
      this.#has(STATUS.inTransaction) ||
      (this.#deferred.hadAutocommit && !this.#has(STATUS.autocommit)) ||
      // The locks of LOCK TABLES outlast a ROLLBACK.
      this.trouble?.kind === 'committed';
    this.#protocol.release(destroy || hasLeftovers);
  }

  #senderOf(statements: readonly QueryOptions[]): BatchSender {
    if (this.#batch?.statements !== statements) this.#batch = new BatchSender(this.#runner, statements);
    return this.#batch;
  }

  #has(flag: number): boolean {
    return (this.#protocol.status & flag) !== 0;
  }

  #flushUnlessCanDefer(): Promise<void> | undefined {
    return this.#runner.canDefer ? undefined : this.#deferred.send();
  }
}
