import type { QueryResult } from 'pg';
import type { Failure } from '../errors';
import { RELEASED } from '../statement/connection-errors';
import { CLEAN_UP_TIMEOUT, finishesWithin } from '../timing/deadline';
import { type Client, type ServerStatus, sqlStateOf } from './driver';
import { handToPg } from './hand-to-pg';
import { ASK_WITNESS, WITNESS } from './messages';
import { begunTwice, endedAhead } from './pg-errors';
import type { Statement } from './query-config';
import type { Rider } from './riders';
import type { Interceptor, Tap } from './tap';
import { TransactionWatch } from './transaction-watch';

const ACTIVE_SQL_TRANSACTION = '25001';
const IN_FAILED_TRANSACTION = '25P02';
const INVALID_CURSOR_NAME = '34000';

/** Whom a conversation tells of what it cannot deal with. */
export interface Owner {
  lost(error: unknown): void;
  cancel(): Promise<void>;
}

/** Hears of a statement that failed before it began to run, and may replace its outcome. */
type OnRefused = (error: unknown) => Promise<QueryResult> | undefined;

/** Any message of the server. Each kind has some of these. */
interface Message extends Error {
  readonly text: string;
  readonly code?: string;
  readonly status: ServerStatus;
}

/**
 * The exchanges on one checked-out client. Every statement goes through pg as it would without the library.
 * Riders are written in front of it, and their replies are taken out before pg sees them.
 */
export class Conversation implements Interceptor {
  readonly watch: TransactionWatch = new TransactionWatch();
  /** Add to them only while the client is idle, since their replies must be the next to come. */
  riders: Rider[] = [];
  /** Once set, nothing is sent. */
  lost: Failure | undefined;
  /** How many statements have been handed to pg. */
  submitted = 0;
  readonly #client: Client;
  readonly #tap: Tap;
  readonly #owner: Owner;
  #unansweredRiders = 0;
  /** The exchange under way has come as far as running its statement. */
  #isBound = false;
  /** Rejects the statement whose error has come, when its exchange is over and the transaction's state known. */
  #onReady: (() => void) | undefined;
  #draining: Promise<void> | undefined;
  #onDrain: (() => void) | undefined;

  constructor(client: Client, tap: Tap, owner: Owner) {
    this.#client = client;
    this.#tap = tap;
    this.#owner = owner;
    tap.interceptor = this;
    client.on('error', this.lose);
  }

  get isIdle(): boolean {
    // While it calls back, pg says that it is ready although others are in flight.
    return this.#client.readyForQuery && !this.#client._sentQueryQueue?.length;
  }

  /** Whether the client can go to the next borrower as it is. */
  get isClean(): boolean {
    return !this.lost && this.isIdle && this.#tap.status === 'I' && this.#unansweredRiders === 0;
  }

  send(statement: Statement, name?: string, onRefused?: OnRefused): Promise<QueryResult> {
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
      this.#lead(statement.text, true);
      try {
        handToPg(this.#client, statement, name, callback);
      } finally {
        this.#write();
      }
      if (state === 'submitting') state = 'sent';
    });
  }

  /** For a lent client: lets `query` hand a statement to pg, behind what must go in front of it. */
  submit<T>(text: unknown, query: () => T): T {
    this.#lead(text, false);
    try {
      return query();
    } finally {
      this.#write();
    }
  }

  /** Starts to gather the messages of one write, with those that must go in front of a statement. */
  #lead(text: unknown, isOwn: boolean): void {
    const { isIdle, riders } = this;
    const { pipeline } = this.#client;
    const { statements, spill } = this.#tap;
    const messages = this.#tap.gather();
    // The statements that were issued together follow within this tick.
    if (pipeline && messages.length === 0) process.nextTick(spill);
    if (isOwn && statements.closings.length > 0 && (isIdle || pipeline))
      messages.push(...statements.closings.splice(0));
    for (const { bytes } of riders) messages.push(bytes);
    this.#unansweredRiders += riders.length;
    if (riders.length > 0) this.riders = [];
    // What is ahead of it may fail to begin the transaction, or end it, and it must not autocommit then.
    if (pipeline && !isIdle && this.watch.isInTransaction && this.watch.hasWitness)
      messages.push(ASK_WITNESS);
    this.submitted++;
    this.watch.onSent(text, isIdle);
  }

  #write(): void {
    if (!this.#client.pipeline) this.#tap.spill();
  }

  /** Resolves when pg has nothing left to send or to hear. */
  async quiet(): Promise<void> {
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
    this.#tap.interceptor = undefined;
    this.#client.off('error', this.lose);
    this.#wake();
  }

  async #fail(
    error: Error,
    isAtOnce: boolean,
    wasBehindOthers: boolean,
    onRefused: OnRefused | undefined,
  ): Promise<QueryResult> {
    const mayReplace = !isAtOnce && !this.#isBound && !this.lost;
    if (isAtOnce) void onRefused?.(error);
    await this.#recover(error, isAtOnce);
    const replacement = mayReplace ? onRefused?.(error) : undefined;
    if (replacement) return replacement;
    // Sent on its own, it would have waited, and the error that failed the transaction would have come first.
    const isEcho = wasBehindOthers && sqlStateOf(error) === IN_FAILED_TRANSACTION;
    const cause = isEcho ? this.watch.trouble?.cause : undefined;
    throw cause instanceof Error ? cause : error;
  }

  /** pg reports an error before the exchange is over. Waits until the transaction's state is known. */
  async #recover(error: Error, wasRefusedAtOnce: boolean): Promise<void> {
    if (this.lost) return;
    if (!wasRefusedAtOnce && this.watch.serverError)
      return new Promise((resolve) => (this.#onReady = resolve));
    if (wasRefusedAtOnce) {
      // A value that pg could not encode. It has yet to note the exchange, which older versions never finish.
      await Promise.resolve();
      if (this.#client.pipeline) return this.quiet();
      if (await finishesWithin(CLEAN_UP_TIMEOUT, this.quiet())) return;
    } else if (error.message !== 'Query read timeout') {
      return;
    }
    // pg's query_timeout stops waiting but leaves the statement running, and it could still take effect.
    this.#owner.cancel().catch(() => undefined);
    this.lose(error);
  }

  intercept(event: string | symbol, message: Message): boolean {
    if (event === 'dataRow') return false;
    if (this.#unansweredRiders > 0) return this.#interceptForRider(event, message);
    if (event === 'bindComplete') {
      this.#isBound = true;
    } else if (event === 'commandComplete') {
      this.watch.onCommand(message.text);
    } else if (event === 'readyForQuery') {
      this.watch.onReady(message.status);
      this.#isBound = false;
      this.#onReady?.();
      this.#onReady = undefined;
    } else if (event === 'errorMessage') {
      const isWitnessGone = message.code === INVALID_CURSOR_NAME && message.message.includes(WITNESS);
      if (isWitnessGone) this.lose(endedAhead());
      else this.watch.serverError = message;
    }
    return false;
  }

  /** The statement behind a rider that failed was skipped, and pg would wait for its reply for ever. */
  #interceptForRider(event: string | symbol, message: Message): boolean {
    if (event === 'commandComplete') this.#unansweredRiders--;
    else if (event === 'errorMessage') this.lose(message);
    else if (event === 'notice' && message.code === ACTIVE_SQL_TRANSACTION) this.lose(begunTwice());
    return event === 'parseComplete' || event === 'commandComplete';
  }

  readonly lose = (error: unknown): void => {
    if (this.lost) return;
    this.lost = { error: this.watch.serverError ?? error };
    this.#wake();
    this.#owner.lost(this.lost.error);
  };

  #wake(): void {
    this.#onReady?.();
    this.#onDrain?.();
  }
}
