/**
 * pg-cursor keeps its connection from its first message until it is closed, so a statement that its reader
 * awaits would wait for ever. In a transaction the cursor need not do that, since a portal outlives Sync
 * there. So the cursor is given this proxy in place of the connection, and the proxy sends its messages in
 * exchanges that other statements can come between.
 */
import { AsyncResource } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import { Stream } from 'node:stream';
import { noop } from 'rxjs';
import type { OpenStream } from '../../core/statement/stream-watch';
import { CLEAN_UP_TIMEOUT } from '../../core/timing/deadline';
import { suppressUnhandledError } from '../sql/loan';
import { type Cursor, CursorExchange, type CursorMessage, type ExchangeOwner } from './cursor-exchange';
import { SQLSTATE, sqlStateOf, type Submittable, type WireConnection } from './driver';

const RETRY_DELAY = 10;

export function cursorOf(submittable: Submittable): Cursor | undefined {
  const cursor = (submittable.cursor ?? submittable) as unknown as Record<string, unknown>;
  const isCursor = typeof cursor.state === 'string' && typeof cursor.read === 'function';
  return isCursor && typeof cursor.handlePortalSuspended === 'function'
    ? (cursor as unknown as Cursor)
    : undefined;
}

/** The connection as a cursor sees it. */
export class CursorProxy
  extends EventEmitter
  implements ExchangeOwner, Pick<OpenStream, 'progress' | 'waitsForUser'>
{
  readonly cursor: Cursor;
  readonly callerContext: AsyncResource = new AsyncResource('PgCursor');
  /** Resolves when the cursor has been closed or has failed. */
  readonly finished: Promise<void>;
  readonly sharesFromStart: boolean;
  sharesConnection = false;
  /** What the user submitted: the cursor, or the query stream around it. */
  readonly #submitted: Submittable;
  readonly #send: (exchange: CursorExchange) => void;
  #pending: CursorMessage[] = [];
  #exchange: CursorExchange | undefined;
  #exchanges = 0;
  #state: 'open' | 'closing' | 'done' = 'open';
  #postponedSince: number | undefined;
  #onFinished: () => void = noop;

  /** `send` hands an exchange to a client, or else calls its `handleError`. */
  constructor(submitted: Submittable, send: (exchange: CursorExchange) => void, sharesFromStart: boolean) {
    super();
    this.cursor = cursorOf(submitted) as Cursor;
    this.sharesFromStart = sharesFromStart;
    this.finished = new Promise((resolve) => (this.#onFinished = resolve));
    this.#submitted = submitted;
    this.#send = send;
  }

  readonly parse = this.#enqueuer('parse');
  readonly bind = this.#enqueuer('bind');
  readonly describe = this.#enqueuer('describe');
  readonly execute = this.#enqueuer('execute');
  readonly close = this.#enqueuer('close');

  start(): void {
    this.cursor.submit(this);
  }

  flush(): void {
    if (this.#state === 'done') return;
    if (this.#exchange) this.#exchange.write();
    else
      this.callerContext.runInAsyncScope(this.#send, undefined, (this.#exchange = new CursorExchange(this)));
  }

  sync(): void {
    if (this.#state === 'open') this.#state = 'closing';
    this.flush();
  }

  progress(): number {
    return this.#exchanges;
  }

  /** Whether the cursor is open and has left the connection to other statements. */
  waitsForUser(): boolean {
    return this.#state === 'open' && !this.#exchange;
  }

  take(): { readonly messages: CursorMessage[]; readonly isLast: boolean } {
    return { messages: this.#pending.splice(0), isLast: this.#state === 'closing' };
  }

  ended(wasLast: boolean): void {
    this.#exchange = this.#postponedSince = undefined;
    this.#exchanges++;
    if (wasLast) this.#finish(() => this.cursor.handleReadyForQuery());
    else if (this.#pending.length > 0 || this.#state === 'closing') this.flush();
  }

  failed(error: unknown, written: readonly CursorMessage[]): void {
    // A stream fetches ahead, so a fetch can come between a failed statement and its ROLLBACK TO SAVEPOINT.
    const isFetch = this.sharesConnection && written.length === 1 && written[0]?.[0] === 'execute';
    if (isFetch && sqlStateOf(error) === SQLSTATE.inFailedTransaction) {
      this.#pending.unshift(...written);
      this.postpone(error, CLEAN_UP_TIMEOUT);
    } else {
      this.fail(error);
    }
  }

  /** Tries the exchange under way again a little later, and fails with `error` once that has gone on for `limit` ms. */
  postpone(error: unknown, limit: number): void {
    const now = performance.now();
    if (now - (this.#postponedSince ??= now) >= limit) {
      this.fail(error);
      return;
    }
    setTimeout(() => {
      this.#exchange = undefined;
      this.flush();
    }, RETRY_DELAY);
  }

  fail(error: unknown): void {
    const { cursor } = this;
    // The cursor has all that it asked for, and its portal goes with the transaction.
    if (
      this.#state === 'closing' &&
      this.sharesConnection &&
      this.#pending.some(([message]) => message === 'close')
    ) {
      this.#finish(() => cursor.handleReadyForQuery());
      return;
    }
    if (!sqlStateOf(error)) this.suppressStreamError();
    this.#finish(() => {
      // The cursor ignores errors once it has the last row, but the commit that follows can still fail.
      if (cursor.state === 'done') cursor.state = 'busy';
      cursor.handleError(error, this as unknown as WireConnection);
    });
  }

  suppressStreamError(): void {
    if (this.#state !== 'done' && this.#submitted instanceof Stream) suppressUnhandledError(this.#submitted);
  }

  #finish(tell: () => void): void {
    if (this.#state === 'done') return;
    this.#state = 'done';
    this.#onFinished();
    this.callerContext.runInAsyncScope(tell);
    this.#answerClose();
  }

  #enqueuer(message: CursorMessage[0]): (config: unknown) => void {
    return (config) => {
      if (this.#state !== 'done') this.#pending.push([message, config]);
      else if (message === 'close') this.#answerClose();
    };
  }

  /** The cursor's `close()` listens for this, also when the connection is gone. */
  #answerClose(): void {
    this.callerContext.runInAsyncScope(() => setImmediate(() => this.emit('readyForQuery')));
  }
}
