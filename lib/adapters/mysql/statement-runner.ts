import type { QueryOptions } from 'mysql2';
import { loanIsOver, transactionLeftOpen } from '../../core/statement/connection-errors';
import { StatementQueue } from '../../core/transaction/statement-queue';
import { intentOf } from '../sql/intent';
import { SessionState } from '../sql/session-state';
import { type CombinedRequest, toCarrier } from './combined-request';
import type { DeferredCommands } from './deferred-commands';
import { allowsMultipleStatements, isCompressed, STATUS } from './driver';
import { MYSQL_GRAMMAR } from './grammar';
import type { ProtocolHandler, Reply } from './protocol-handler';
import type { TransactionWatch } from './transaction-watch';

/** Runs users' statements on one connection: in turn, behind the deferred commands, and under the watch. */
export class StatementRunner {
  readonly protocol: ProtocolHandler;
  readonly session: SessionState = new SessionState();
  /** Whether one text may hold several statements. */
  readonly combines: boolean;
  transactionName: string | undefined;
  readonly #watch: TransactionWatch;
  readonly #deferred: DeferredCommands;
  /**
   * Orders the work once the connection has been lent. In the driver's own queue, the next command would run
   * before the watch had checked the transaction.
   */
  #queue: StatementQueue | undefined;

  constructor(
    protocol: ProtocolHandler,
    watch: TransactionWatch,
    deferred: DeferredCommands,
    maySwitch: boolean,
  ) {
    this.protocol = protocol;
    this.#watch = watch;
    this.#deferred = deferred;
    this.combines =
      allowsMultipleStatements(protocol.native) || (maySwitch && !isCompressed(protocol.native));
  }

  /** Once the connection has been lent, its borrower's statements could overtake deferred commands. */
  get canDefer(): boolean {
    return this.combines && !this.#queue;
  }

  /** Whether the server has ended the transaction. */
  get hasEnded(): boolean {
    return this.#watch.trouble !== undefined;
  }

  /** From now on, work takes turns in the queue that this gives. */
  share(): StatementQueue {
    return (this.#queue ??= new StatementQueue());
  }

  query<T>(method: 'query' | 'execute', options: QueryOptions): Promise<Reply<T>> {
    const { native } = this.protocol;
    const mayCarry = method === 'query' && !this.#deferred.isEmpty && this.combines;
    const carrier = mayCarry && !allowsMultipleStatements(native) && toCarrier(native, options);
    if (carrier) return this.sendCombined(carrier).then((replies) => carrier.onlyReply<T>(replies));
    const reply = this.run(
      options.sql,
      (protocol) =>
        this.#deferred.isEmpty ? protocol.send<T>(method, options) : this.#deferred.sendBefore<T>(options),
      mayCarry && allowsMultipleStatements(native) && this.#watch.isPlain(options.sql),
    );
    return this.#watch.isInTransaction ? reply : reply.then(this.refuseOpenTransaction);
  }

  sendCombined(request: CombinedRequest): Promise<Reply[]> {
    const exchange = async ({ native, diagnostics }: ProtocolHandler): Promise<Reply[]> => {
      if (!allowsMultipleStatements(native)) diagnostics.noteOptionSet();
      for (const { options } of request.statements) {
        const refusal = this.#admit(options.sql);
        if (refusal) return this.#refuse(refusal);
      }
      const replies = await this.#deferred.sendIn(request);
      if (request.commits) this.#watch.isInTransaction = false;
      return replies;
    };
    return this.run(undefined, exchange, true);
  }

  /** Makes the exchanges of one statement. `sql` is absent if they run none of a user's text. */
  run<T>(
    sql: string | undefined,
    exchange: (protocol: ProtocolHandler) => Promise<T>,
    carriesDeferred = false,
  ): Promise<T> {
    return this.inTurn(() => {
      // The transaction has ended, so the statement would autocommit.
      const { trouble } = this.#watch;
      if (trouble) return Promise.reject(loanIsOver(this.transactionName, trouble.cause));
      const admitted = (protocol: ProtocolHandler): Promise<T> => {
        const refusal = sql === undefined ? undefined : this.#admit(sql);
        return refusal ? this.#refuse(refusal) : exchange(protocol);
      };
      const observe = (): Promise<T> => this.#watch.observe(sql, admitted);
      return !this.#deferred.isEmpty && !carriesDeferred ? this.#deferred.send().then(observe) : observe();
    });
  }

  /** Until a connection is lent, the core alone starts work on it, and one piece at a time. */
  inTurn<T>(work: () => Promise<T>): Promise<T> {
    const queue = this.#queue;
    if (!queue) return work();
    const turn = queue.take();
    const working =
      turn.state === 'waiting'
        ? new Promise<void>((resolve) => (turn.onChange = resolve)).then(work)
        : work();
    return working.finally(() => queue.leave(turn));
  }

  readonly refuseOpenTransaction = <T>(result: T): T => {
    if (this.protocol.status & STATUS.inTransaction) throw transactionLeftOpen();
    return result;
  };

  /** The watch looks at the server after an error, and would take a BEGIN that was never sent for a rollback. */
  async #refuse(refusal: Error): Promise<never> {
    if (!this.#deferred.isEmpty) await this.#deferred.send();
    throw refusal;
  }

  /** Records the session state that `sql` leaves. Gives an error if it asks for diagnostics that were replaced. */
  #admit(sql: string): Error | undefined {
    const intent = intentOf(sql, MYSQL_GRAMMAR);
    const refusal = this.protocol.diagnostics.admit(sql, intent);
    if (!refusal) this.session.note(intent, this.#watch.isInTransaction);
    return refusal;
  }
}
