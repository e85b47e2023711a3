import type { QueryOptions } from 'mysql2';
import type {
  CommitReply,
  ConnectionHost,
  TransactionDefinition,
  TransactionTrouble,
} from '../../core/adapter/adapter';
import type { Isolation } from '../../core/options/options';
import { isolationClause, type SavepointAction, SQL_ISOLATIONS } from '../sql/commands';
import { intentOf } from '../sql/intent';
import { SessionState } from '../sql/session-state';
import type { PoolSettings, SqlConnection } from '../sql/sql-connection';
import { loanIsOver, transactionLeftOpen } from '../../core/statement/connection-errors';
import type { Loan } from '../../core/statement/lend';
import type { IdleLimit } from '../../core/statement/stream-watch';
import { StatementQueue } from '../../core/transaction/statement-queue';
import { lendConnection } from './connection-loan';
import {
  type DriverPool,
  isCommitRefusal,
  type NativeConnection,
  STATUS,
  allowsMultipleStatements,
} from './driver';
import { MYSQL_GRAMMAR } from './grammar';
import { sendWithDeferred } from './deferred-commands';
import { TransactionWatch } from './transaction-watch';
import { type Reply, ProtocolHandler } from './protocol-handler';

/** MySQL and MariaDB have different names for this variable, and some versions have both. */
const READ_ISOLATION =
  "SHOW SESSION VARIABLES WHERE variable_name IN ('tx_isolation', 'transaction_isolation')";

/** What the connections of one adapter share. */
export type ConnectionSettings = PoolSettings<DriverPool>;

/** One pooled mysql2 connection, for as long as it is checked out. */
export class MysqlConnection implements SqlConnection {
  /** The prepared statements of cursors, which outlive a transaction unless they are closed. */
  readonly cursors: Set<QueryOptions> = new Set();
  readonly #settings: ConnectionSettings;
  readonly #session = new SessionState();
  readonly #protocol: ProtocolHandler;
  readonly #watch: TransactionWatch;
  /**
   * Orders the work once the connection has been lent. In the driver's own queue, the next command would run
   * before the watch had checked the transaction.
   */
  #queue: StatementQueue | undefined;
  /** The core's names of the savepoints that are open, from the outermost. */
  readonly #savepoints: string[] = [];
  /**
   * The BEGIN and savepoint commands that are sent in front of the next statement, which saves a round trip.
   */
  #deferred: string[] = [];
  #isBegun = false;
  #isReadOnly = false;
  #name: string | undefined;
  #hadAutocommit: boolean;

  constructor(settings: ConnectionSettings, native: NativeConnection, host: ConnectionHost) {
    this.#settings = settings;
    this.#protocol = new ProtocolHandler(native, settings.replyTimeout, (error) => host.lost(error));
    this.#watch = new TransactionWatch(this.#protocol);
    this.#hadAutocommit = this.#has(STATUS.autocommit);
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

  begin({ isolation, readOnly, name }: TransactionDefinition, xaStart?: string): Promise<void> | undefined {
    this.#name = name;
    this.#isReadOnly = readOnly;
    this.#watch.isInTransaction = true;
    this.#watch.isXaBranch = xaStart !== undefined;
    // Without SESSION this applies to the next transaction only. If that fails to start, the connection is
    // destroyed.
    if (isolation) this.#deferred.push(`SET TRANSACTION ${isolationClause(isolation)}`);
    this.#deferred.push(xaStart ?? (readOnly ? 'START TRANSACTION READ ONLY' : 'START TRANSACTION'));
    return this.#flushUnlessCanDefer();
  }

  flush(): Promise<void> {
    return this.#inTurn(() => this.#sendDeferred());
  }

  /** A failure gives the connection up, so that no statement runs without its BEGIN or savepoint. */
  async #sendDeferred(): Promise<void> {
    const isBeginning = !this.#isBegun;
    const deferred = this.#takeDeferred();
    try {
      for (const sql of allowsMultipleStatements(this.#protocol.native) && deferred.length > 0
        ? [deferred.join('; ')]
        : deferred)
        await this.#protocol.ask(sql);
    } catch (error) {
      this.#protocol.lose(error);
      throw error;
    }
    if (isBeginning) this.#hadAutocommit = this.#has(STATUS.autocommit);
  }

  async commit(command = 'COMMIT'): Promise<CommitReply> {
    this.#watch.isInTransaction = false;
    try {
      if (this.#isBegun) await this.#protocol.ask(command, false);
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
    if (this.#isBegun) await this.#watch.checkRollback((await this.#protocol.ask(command)).warningStatus);
  }

  /**
   * Savepoints are named by depth. A new savepoint replaces the last one at its depth, so RELEASE is never
   * sent.
   */
  savepoint(action: SavepointAction, name: string): Promise<void> {
    return this.#inTurn(async () => {
      if (action === 'create') this.#savepoints.push(name);
      const depth = this.#savepoints.lastIndexOf(name);
      const savepoint = `SAVEPOINT rxtx_savepoint_${depth}`;
      if (action === 'create') {
        this.#deferred.push(savepoint);
        await this.#flushUnlessCanDefer();
        return;
      }
      this.#savepoints.length = depth;
      const unsent = this.#deferred.indexOf(savepoint);
      if (unsent >= 0) this.#deferred.length = unsent;
      if (unsent >= 0 || action === 'release' || this.trouble) return;
      this.#deferred = [];
      await this.#watch.checkRollback((await this.#protocol.ask(`ROLLBACK TO ${savepoint}`)).warningStatus);
    });
  }

  cancel(): Promise<void> {
    return this.#protocol.killStatement();
  }

  ask(sql: string): Promise<unknown[][]> {
    return this.#deferred.length > 0
      ? this.#sendDeferred().then(() => this.ask(sql))
      : this.#protocol.askCancellable(sql);
  }

  abandon(error: unknown): void {
    this.#protocol.lose(error);
  }

  query<T>(method: 'query' | 'execute', options: QueryOptions): Promise<Reply<T>> {
    const mayCarry =
      method === 'query' &&
      this.#deferred.length > 0 &&
      allowsMultipleStatements(this.#protocol.native) &&
      this.#watch.isPlain(options.sql);
    const reply = this.run(
      options.sql,
      (protocol) =>
        this.#deferred.length > 0
          ? sendWithDeferred<T>(protocol, this.#takeDeferred(), options)
          : protocol.send<T>(method, options),
      mayCarry,
    );
    return this.#watch.isInTransaction ? reply : reply.then(this.#refuseOpenTransaction);
  }

  /** Makes the exchanges of one statement. `sql` is absent if they run none of a user's text. */
  run<T>(
    sql: string | undefined,
    exchange: (protocol: ProtocolHandler) => Promise<T>,
    carriesDeferred = false,
  ): Promise<T> {
    return this.#inTurn(() => {
      // The transaction has ended, so the statement would autocommit.
      if (this.trouble) return Promise.reject(loanIsOver(this.#name, this.trouble.cause));
      const observe = (): Promise<T> =>
        this.#watch.observe(sql, sql === undefined ? exchange : this.#withSessionChecks(sql, exchange));
      return this.#deferred.length > 0 && !carriesDeferred ? this.#sendDeferred().then(observe) : observe();
    });
  }

  /** The level that the session gives a transaction which sets none. */
  async readIsolation(): Promise<Isolation | undefined> {
    const [[, level] = []] = await this.#inTurn(() => this.#protocol.askForRows(READ_ISOLATION));
    return SQL_ISOLATIONS.find((known) => known === String(level).replace('-', '_'));
  }

  countWrites(): Promise<string> {
    return this.#inTurn(() => this.#watch.countWrites());
  }

  lend(whyRefused: () => Error | undefined, idleLimit: IdleLimit = () => Infinity): Loan<NativeConnection> {
    const queue = (this.#queue ??= new StatementQueue());
    return lendConnection({
      protocol: this.#protocol,
      transactionName: this.#name,
      acquireTimeout: this.#settings.acquireTimeout,
      whyRefused,
      idleLimit,
      run: (sql, exchange) => this.run(sql, exchange),
      hasWaiters: () => queue.hasWaiters,
      onFailure: (wasUnsent) => {
        // The unsent command may have been the one that undoes a lock or a setting.
        if (wasUnsent) this.#session.markDirty();
        else this.#session.markUsed();
      },
      finish: async () => {
        // The queue is first come, first served, so this waits for all that was submitted.
        await this.#inTurn(() => Promise.resolve());
        if (!this.#watch.isInTransaction && !this.#protocol.lost) this.#refuseOpenTransaction(undefined);
      },
    });
  }

  closeCursor(cursor: QueryOptions): void {
    if (this.cursors.delete(cursor) && !this.#protocol.lost) this.#protocol.native.unprepare(cursor);
  }

  release(destroy: boolean): void {
    for (const cursor of this.cursors) this.closeCursor(cursor);
    const hasLeftovers =
      this.#session.isDirty ||
      (this.#protocol.hasMetReadOnly && !this.#isReadOnly) ||
      this.#has(STATUS.inTransaction) ||
      (this.#hadAutocommit && !this.#has(STATUS.autocommit)) ||
      // The locks of LOCK TABLES outlast a ROLLBACK.
      this.trouble?.kind === 'committed';
    this.#protocol.release(destroy || hasLeftovers);
  }

  /** Until a connection is lent, the core alone starts work on it, and one piece at a time. */
  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    const queue = this.#queue;
    if (!queue) return work();
    const turn = queue.take();
    const working =
      turn.state === 'waiting'
        ? new Promise<void>((resolve) => (turn.onChange = resolve)).then(work)
        : work();
    return working.finally(() => queue.leave(turn));
  }

  /**
   * Wraps `exchange` so that it first records the session state that `sql` leaves, and refuses `sql` if it
   * asks for diagnostics that were replaced.
   */
  #withSessionChecks<T>(
    sql: string,
    exchange: (protocol: ProtocolHandler) => Promise<T>,
  ): (protocol: ProtocolHandler) => Promise<T> {
    return (protocol) => {
      const intent = intentOf(sql, MYSQL_GRAMMAR);
      const refusal = protocol.diagnostics.admit(sql, intent);
      if (refusal) return Promise.reject(refusal);
      this.#session.note(intent, this.#watch.isInTransaction);
      return exchange(protocol);
    };
  }

  #has(flag: number): boolean {
    return (this.#protocol.status & flag) !== 0;
  }

  #flushUnlessCanDefer(): Promise<void> | undefined {
    // Once the connection has been lent, its borrower's statements could overtake deferred commands.
    return allowsMultipleStatements(this.#protocol.native) && !this.#queue ? undefined : this.#sendDeferred();
  }

  #takeDeferred(): string[] {
    this.#isBegun ||= this.#deferred.length > 0;
    return this.#deferred.splice(0);
  }

  readonly #refuseOpenTransaction = <T>(result: T): T => {
    if (this.#has(STATUS.inTransaction)) throw transactionLeftOpen();
    return result;
  };
}
