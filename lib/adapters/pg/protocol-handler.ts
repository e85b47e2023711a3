import type { QueryResult } from 'pg';
import { markIfSocketError } from '../../core/classification/lost-connections';
import type { Failure } from '../../core/errors';
import { noReply, RELEASED } from '../../core/statement/connection-errors';
import { CLEAN_UP_TIMEOUT, finishesWithin } from '../../core/timing/deadline';
import { type Client, type Query, type ServerMessage, SQLSTATE, sqlStateOf } from './driver';
import { handToPg, isSimpleQuery, canUseExtendedProtocol } from './hand-to-pg';
import { DESCRIBE_BEGIN_PORTAL, BEGIN_PORTAL } from './messages';
import { alreadyInTransaction, endedInPipeline } from './pg-errors';
import type { Prepared } from './prepared-statements';
import type { Statement } from './query-config';
import type { DeferredCommand } from './deferred-commands';
import type { MessageFilter, ClientInterceptor } from './client-interceptor';
import { SessionWatch } from './session-watch';
import { TransactionWatch } from './transaction-watch';

/** The connection that a `ProtocolHandler` works for, and to which it reports a loss. */
export interface ProtocolOwner {
  readonly replyTimeout: number;
  lost(error: unknown): void;
  cancel(): Promise<void>;
}

/** Called when a statement failed before it began to run. It may return a result to use instead. */
type OnRefused = (error: unknown) => Promise<QueryResult> | undefined;

/**
 * Sends the statements of one checked-out client and follows the server's replies. An exchange is one request
 * and its replies, up to ReadyForQuery.
 *
 * Every statement goes through pg as it would without the library. Deferred commands are written in front of
 * it, and their replies are taken out before pg sees them. They go only in front of the extended protocol,
 * because some poolers hold them until Sync and would let a simple query overtake them.
 */
export class ProtocolHandler implements MessageFilter {
  readonly watch: TransactionWatch = new TransactionWatch();
  readonly session: SessionWatch = new SessionWatch(this.watch);
  /**
   * The commands that wait for the next statement. Add one only while the client is idle, since its reply
   * must be the next to come.
   */
  deferred: DeferredCommand[] = [];
  /** Once set, nothing is sent. */
  lost: Failure | undefined;
  /** How many statements have been handed to pg. */
  submitted = 0;
  /** How many statements of the exchange under way have come as far as running. */
  bound = 0;
  /** Set while a simple query waits to be sent by itself. Later statements wait too, and so keep their order. */
  waitingToSendAlone: Promise<void> | undefined;
  readonly #client: Client;
  readonly #interceptor: ClientInterceptor;
  readonly #owner: ProtocolOwner;
  #unansweredDeferred = 0;
  /** Rejects the statement whose error has come, when its exchange is over and the transaction's state known. */
  #onReady: (() => void) | undefined;
  #afterExchange: ((lost: Failure | undefined) => void) | undefined;
  #draining: Promise<void> | undefined;
  #onDrain: (() => void) | undefined;

  constructor(client: Client, interceptor: ClientInterceptor, owner: ProtocolOwner) {
    this.#client = client;
    this.#interceptor = interceptor;
    this.#owner = owner;
    interceptor.filter = this;
    client.on('error', this.lose);
  }

  get isIdle(): boolean {
    // While it calls back, pg says that it is ready although others are in flight.
    return this.#client.readyForQuery && !this.#client._sentQueryQueue?.length;
  }

  /** Whether the client can go to the next borrower as it is. */
  get isClean(): boolean {
    return !this.lost && this.isIdle && this.#interceptor.status === 'I' && this.#unansweredDeferred === 0;
  }

  send(statement: Statement, prepared?: Prepared, onRefused?: OnRefused): Promise<QueryResult> {
    const isSimple = !prepared && isSimpleQuery(statement);
    const isExtended = isSimple && (this.deferred.length > 0 || this.#needsTransactionCheck);
    if (isExtended && !this.waitingToSendAlone && !canUseExtendedProtocol(this.#client, statement))
      this.waitingToSendAlone = this.#waitToSendAlone();
    if (this.waitingToSendAlone)
      return this.waitingToSendAlone.then(() => this.send(statement, prepared, onRefused));
    return new Promise((resolve, reject) => {
      // Once released, the client may be another transaction's.
      if (this.lost) throw this.lost.error;
      const isBehindOthers = !this.isIdle;
      let state = 'submitting' as 'submitting' | 'sent' | 'failed';
      const callback = (error: Error | null, result: QueryResult): void => {
        if (error) this.#fail(error, state === 'submitting', isBehindOthers, onRefused).then(resolve, reject);
        // After a value that it could not encode, pg calls back a second time.
        else if (state !== 'failed') resolve(result);
        if (error) state = 'failed';
      };
      this.#beginWrite(statement.text, !isSimple || isExtended);
      try {
        handToPg(this.#client, statement, prepared, isExtended, callback);
      } finally {
        this.#endWrite();
      }
      if (state === 'submitting') state = 'sent';
    });
  }

  /** Sends the deferred commands without waiting for a statement. */
  async flush(): Promise<void> {
    if (this.deferred.length > 0) await this.withReplyTimeout(this.send({ text: '' }));
  }

  /**
   * Gives the connection up if `reply` does not come within the reply timeout. Use it for commands that take
   * the server no time.
   */
  withReplyTimeout<T>(reply: Promise<T>): Promise<T> {
    const { replyTimeout } = this.#owner;
    const timer = setTimeout(() => this.lose(noReply(replyTimeout)), replyTimeout);
    return reply.finally(() => clearTimeout(timer));
  }

  /**
   * Calls `query`, which hands a lent client's statement to pg, after writing what must go in front of it.
   */
  submit<T>(text: unknown, values: unknown, query: () => T): T {
    if (typeof text === 'string') this.session.onUserStatement(text, values);
    this.#beginWrite(text, false);
    try {
      return query();
    } finally {
      this.#endWrite();
    }
  }

  /** Hands pg a query that writes a whole exchange in the extended protocol. */
  submitExchange(query: Query): void {
    this.#beginWrite(undefined, true);
    try {
      this.#client.query(query);
    } finally {
      this.#endWrite();
    }
  }

  /** Calls `listener` when the exchange that has just started is over, or its connection is. */
  afterExchange(listener: (lost: Failure | undefined) => void): void {
    this.#afterExchange = listener;
  }

  /**
   * Whether the server must check that the transaction is open before it runs the next statement. An earlier
   * statement in the pipeline may fail to begin the transaction, or end it, and this one must not autocommit
   * then.
   */
  get #needsTransactionCheck(): boolean {
    return !!this.#client.pipeline && !this.isIdle && this.watch.isInTransaction && this.watch.hasBeginPortal;
  }

  /** Waits until a statement needs nothing in front of it. */
  async #waitToSendAlone(): Promise<void> {
    try {
      await this.flush();
      await this.whenIdle();
      if (this.watch.isOver) this.lose(endedInPipeline());
    } finally {
      this.waitingToSendAlone = undefined;
    }
  }

  /** Starts to buffer one write, and adds the messages that must go in front of a statement. */
  #beginWrite(text: unknown, maySendCloses: boolean): void {
    const { isIdle, deferred } = this;
    const { pipeline } = this.#client;
    const interceptor = this.#interceptor;
    const { pendingCloses } = interceptor.statements;
    // The statements that were issued together follow within this tick.
    if (interceptor.startBuffering() && pipeline) process.nextTick(interceptor.flushBuffer);
    if (maySendCloses && pendingCloses.length > 0 && (isIdle || pipeline))
      for (const bytes of pendingCloses.splice(0)) interceptor.add(bytes);
    for (const { bytes } of deferred) interceptor.add(bytes);
    this.#unansweredDeferred += deferred.length;
    if (deferred.length > 0) this.deferred = [];
    if (this.#needsTransactionCheck) interceptor.add(DESCRIBE_BEGIN_PORTAL);
    this.submitted++;
    this.watch.onSent(text, isIdle);
  }

  #endWrite(): void {
    if (!this.#client.pipeline) this.#interceptor.flushBuffer();
  }

  /** Resolves when pg has nothing left to send or to receive, or the connection is lost. */
  async whenIdle(): Promise<void> {
    while (!this.lost && !this.isIdle) {
      await (this.#draining ??= new Promise((resolve) => {
        this.#onDrain = () => {
          this.#client.off('drain', this.#onDrain as () => void);
          this.#draining = this.#onDrain = undefined;
          resolve();
        };
        this.#client.on('drain', this.#onDrain);
      }));
    }
  }

  stop(): void {
    this.lost ??= RELEASED;
    if (!this.isIdle) this.watch.abandon();
    this.#interceptor.filter = undefined;
    this.#client.off('error', this.lose);
    this.#wake();
  }

  async #fail(
    error: Error,
    isAtOnce: boolean,
    wasBehindOthers: boolean,
    onRefused: OnRefused | undefined,
  ): Promise<QueryResult> {
    const mayReplace = !isAtOnce && this.bound === 0 && !this.lost;
    if (isAtOnce) void onRefused?.(error);
    await this.recover(error, isAtOnce);
    const replacement = mayReplace ? onRefused?.(error) : undefined;
    if (replacement) return replacement;
    throw this.firstCauseOf(error, wasBehindOthers);
  }

  /**
   * Without pipelining a statement would have waited, and the error that failed the transaction would have come
   * first. So that error is the one to throw.
   */
  firstCauseOf(error: Error, wasBehindOthers: boolean): Error {
    const isKnockOnError = wasBehindOthers && sqlStateOf(error) === SQLSTATE.inFailedTransaction;
    const cause = isKnockOnError ? this.watch.trouble?.cause : undefined;
    return cause instanceof Error ? cause : error;
  }

  /** pg reports an error before the exchange is over. Waits until the transaction's state is known. */
  async recover(error: Error, wasRefusedAtOnce: boolean): Promise<void> {
    if (this.lost) return;
    if (!wasRefusedAtOnce && this.watch.serverError)
      return this.withReplyTimeout(new Promise((resolve) => (this.#onReady = resolve)));
    if (wasRefusedAtOnce) {
      // pg could not encode a value. It has yet to record the exchange, which older versions never finish.
      await Promise.resolve();
      if (this.#client.pipeline) return this.whenIdle();
      if (await finishesWithin(CLEAN_UP_TIMEOUT, this.whenIdle())) return;
    } else if (error.message !== 'Query read timeout') {
      return;
    }
    // pg's query_timeout stops waiting but leaves the statement running, and it could still take effect.
    this.#owner.cancel().catch(() => undefined);
    this.lose(error);
  }

  intercept(event: string | symbol, message: ServerMessage): boolean {
    if (event === 'dataRow') return false;
    if (this.#unansweredDeferred > 0) return this.#interceptForDeferred(event, message);
    if (event === 'bindComplete') {
      this.bound++;
    } else if (event === 'commandComplete') {
      this.watch.onCommand(message.text);
    } else if (event === 'readyForQuery') {
      this.watch.onReady(message.status);
      this.bound = 0;
      this.#onReady?.();
      this.#onReady = undefined;
      this.#endExchange();
    } else if (event === 'errorMessage') {
      const isBeginPortalGone =
        message.code === SQLSTATE.invalidCursorName && message.message.includes(BEGIN_PORTAL);
      if (isBeginPortalGone) this.lose(endedInPipeline());
      else this.watch.serverError = message;
      this.session.onError(message);
    } else if (event === 'notice' && this.watch.isBeginning && message.code === SQLSTATE.activeTransaction) {
      this.lose(alreadyInTransaction());
    } else if (event === 'notice' && !this.watch.isInTransaction && message.code === SQLSTATE.queryCanceled) {
      this.watch.cancelledWait = message;
    }
    return false;
  }

  /**
   * Hides the replies to deferred commands from pg. If one fails, the connection is given up: the server
   * skips the statement behind it, and pg would wait for that reply for ever.
   */
  #interceptForDeferred(event: string | symbol, message: ServerMessage): boolean {
    if (event === 'commandComplete') this.#unansweredDeferred--;
    else if (event === 'errorMessage') this.lose(message);
    else if (event === 'notice' && message.code === SQLSTATE.activeTransaction)
      this.lose(alreadyInTransaction());
    return event === 'parseComplete' || event === 'commandComplete';
  }

  readonly lose = (error: unknown): void => {
    markIfSocketError(error);
    if (this.lost) return;
    this.lost = { error: this.watch.serverError ?? error };
    this.#wake();
    this.#owner.lost(this.lost.error);
  };

  #wake(): void {
    this.#onReady?.();
    this.#onDrain?.();
    this.#endExchange();
  }

  #endExchange(): void {
    const listener = this.#afterExchange;
    this.#afterExchange = undefined;
    listener?.(this.lost);
  }
}
