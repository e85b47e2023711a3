import type { QueryOptions } from 'mysql2';
import { noop } from 'rxjs';
import type {
  AdapterConnection,
  CommitReply,
  ConnectionHost,
  TransactionDefinition,
  TransactionTrouble,
} from '../adapter/adapter';
import { isolationClause, type SavepointAction, savepointCommands } from '../sql/commands';
import { loanIsOver, transactionLeftOpen } from '../statement/connection-errors';
import type { Loan } from '../statement/lend';
import { Lane } from '../transaction/lane';
import { type Command, ERRNO, errnoOf, type Native, STATUS } from './driver';
import { guardConnection } from './lent-connection';
import { TransactionWatch } from './transaction-watch';
import { failCommand, type Reply, Wire } from './wire';

/** The errors with which a server turns COMMIT down. After any other, it may have committed. */
const COMMIT_REFUSALS = [
  ERRNO.deadlock,
  ERRNO.lockWaitTimeout,
  ERRNO.optionPreventsStatement,
  ERRNO.rollbackDuringCommit,
];

/** One pooled mysql2 connection, for as long as it is checked out. */
export class MysqlConnection implements AdapterConnection {
  /** The prepared statements of cursors, which outlive a transaction unless they are closed. */
  readonly cursors: Set<QueryOptions> = new Set();
  readonly #wire: Wire;
  readonly #watch: TransactionWatch;
  /** In the driver's own queue, a lent connection's next command would run before the watch had looked. */
  readonly #lane = new Lane();
  #name: string | undefined;
  #hadAutocommit: boolean;
  #isStatementRunning = false;

  constructor(native: Native, host: ConnectionHost) {
    this.#wire = new Wire(native, (error) => host.lost(error));
    this.#watch = new TransactionWatch(this.#wire);
    this.#hadAutocommit = this.#has(STATUS.autocommit);
  }

  get trouble(): TransactionTrouble | undefined {
    return this.#watch.trouble;
  }

  async begin({ isolation, readOnly, name }: TransactionDefinition): Promise<void> {
    this.#name = name;
    // Without SESSION this holds for the next transaction alone. If that fails to start, the connection goes.
    if (isolation) await this.#wire.ask(`SET TRANSACTION ${isolationClause(isolation)}`);
    await this.#wire.ask(readOnly ? 'START TRANSACTION READ ONLY' : 'START TRANSACTION');
    this.#hadAutocommit = this.#has(STATUS.autocommit);
    this.#watch.isInTransaction = true;
  }

  async commit(): Promise<CommitReply> {
    this.#watch.isInTransaction = false;
    try {
      await this.#wire.ask('COMMIT');
      return { outcome: 'committed' };
    } catch (error) {
      if (!COMMIT_REFUSALS.includes(errnoOf(error))) throw error;
      // The reply has no status, so the connection may still be in the transaction.
      this.#wire.lose(error);
      return { outcome: 'rolled-back', error };
    }
  }

  /** Also after the server has ended the transaction: only this clears its isolation level and access mode. */
  async rollback(): Promise<void> {
    this.#watch.isInTransaction = false;
    await this.#watch.checkRollback((await this.#wire.ask('ROLLBACK')).warningStatus);
  }

  savepoint(action: SavepointAction, name: string): Promise<void> {
    return this.#inTurn(async () => {
      for (const sql of savepointCommands(action, name)) {
        if (this.trouble) return;
        const { warningStatus } = await this.#wire.ask(sql);
        if (sql.startsWith('ROLLBACK')) await this.#watch.checkRollback(warningStatus);
      }
    });
  }

  /** The adapter's own commands are short, and left to finish. */
  async cancel(): Promise<void> {
    if (this.#isStatementRunning) await this.#wire.kill();
  }

  async query<T>(method: 'query' | 'execute', options: QueryOptions): Promise<Reply<T>> {
    const reply = await this.run(options.sql, (wire) => wire.send<T>(method, options));
    this.#refuseOpenTransaction();
    return reply;
  }

  /** Makes the exchanges of one statement. `sql` is absent if they run none of a user's text. */
  run<T>(sql: string | undefined, exchange: (wire: Wire) => Promise<T>): Promise<T> {
    return this.#inTurn(() => {
      // It would autocommit.
      if (this.trouble) throw loanIsOver(this.#name);
      return this.#watch.observe(sql, () => {
        this.#isStatementRunning = true;
        return exchange(this.#wire).finally(() => (this.#isStatementRunning = false));
      });
    });
  }

  lend(objection: () => Error | undefined): Loan<Native> {
    let state: 'open' | 'over' | 'interrupted' = 'open';
    const submit = (command: Command): void => {
      const refusal = state === 'open' && !this.#wire.lost ? objection() : loanIsOver(this.#name);
      if (refusal) {
        process.nextTick(failCommand, command, refusal);
        return;
      }
      let isRelayed = false;
      this.run(command.sql ?? command.statement?.query, (wire) => {
        if (state === 'interrupted') return Promise.reject(loanIsOver(this.#name));
        isRelayed = true;
        return wire.relay(command);
      }).catch((error: unknown) => (isRelayed ? noop() : process.nextTick(failCommand, command, error)));
    };
    return {
      native: guardConnection(this.#wire.native, this.#name, submit),
      interrupt: () => (state = 'interrupted'),
      end: async () => {
        if (state === 'open') state = 'over';
        // The lane is first come, first served, so this waits for all that was submitted.
        await this.#inTurn(() => Promise.resolve());
        this.#refuseOpenTransaction();
      },
    };
  }

  closeCursor(cursor: QueryOptions): void {
    if (this.cursors.delete(cursor) && !this.#wire.lost) this.#wire.native.unprepare(cursor);
  }

  release(destroy: boolean): void {
    for (const cursor of this.cursors) this.closeCursor(cursor);
    const hasLeftovers =
      this.#has(STATUS.inTransaction) ||
      (this.#hadAutocommit && !this.#has(STATUS.autocommit)) ||
      // The locks of LOCK TABLES outlast a ROLLBACK.
      this.trouble?.kind === 'committed';
    this.#wire.release(destroy || hasLeftovers);
  }

  async #inTurn<T>(work: () => Promise<T>): Promise<T> {
    const turn = this.#lane.take();
    if (turn.state === 'waiting') await new Promise<void>((resolve) => (turn.onChange = resolve));
    try {
      return await work();
    } finally {
      this.#lane.leave(turn);
    }
  }

  #has(flag: number): boolean {
    return (this.#wire.status & flag) !== 0;
  }

  #refuseOpenTransaction(): void {
    if (!this.#watch.isInTransaction && this.#has(STATUS.inTransaction)) throw transactionLeftOpen();
  }
}
