import type { AsyncResource } from 'node:async_hooks';
import type { Submittable, WireConnection } from './driver';

/** pg-cursor's class, which pg-query-stream keeps as `cursor`. */
export interface Cursor extends Required<Pick<Submittable, 'text' | 'handleError' | 'handleReadyForQuery'>> {
  state: string;
  readonly _result?: Submittable['_result'];
  submit(connection: unknown): void;
  handleRowDescription(message: unknown): void;
  handleDataRow(message: unknown): void;
  handlePortalSuspended(): void;
  handleCommandComplete(message: unknown): void;
  handleEmptyQuery(): void;
}

export type CursorMessage = readonly ['parse' | 'bind' | 'describe' | 'execute' | 'close', unknown];

/** What an exchange needs from its `CursorProxy`. */
export interface ExchangeOwner {
  readonly cursor: Cursor;
  /** Calls the cursor in the context of the code that submitted it. */
  readonly callerContext: AsyncResource;
  /**
   * Whether each exchange ends with Sync, so that other statements can come between. That needs a
   * transaction.
   */
  sharesConnection: boolean;
  /** Whether the cursor shares the connection from the start, and not only once another statement waits. */
  readonly sharesFromStart: boolean;
  /** Gives the messages that are to be written, and whether they are the cursor's last. */
  take(): { readonly messages: readonly CursorMessage[]; readonly isLast: boolean };
  ended(wasLast: boolean): void;
  failed(error: unknown, written: readonly CursorMessage[]): void;
  suppressStreamError(): void;
  emit(event: string, message?: unknown): boolean;
}

/** A cursor's messages up to a Sync. pg treats them as one query. */
export class CursorExchange implements Submittable {
  readonly text: string;
  readonly _result: Submittable['_result'];
  /** Set by pg, for its `query_timeout`. */
  callback: (() => void) | undefined;
  readonly proxy: ExchangeOwner;
  #wire: WireConnection | undefined;
  #written: readonly CursorMessage[] = [];
  #state: 'open' | 'synced' | 'last' = 'open';
  /** How many Describe and Execute messages the server has yet to answer. */
  #due = 0;
  #hasFailed = false;

  constructor(proxy: ExchangeOwner) {
    this.proxy = proxy;
    this.text = proxy.cursor.text;
    this._result = proxy.cursor._result;
  }

  /** The server has answered all that the cursor has asked. */
  get isIdle(): boolean {
    return this.#state === 'open' && this.#due === 0;
  }

  submit(wire: WireConnection): void {
    this.#wire = wire.on('noData', this.#onNoData);
    this.write();
  }

  write(): void {
    const wire = this.#wire;
    if (!wire || this.#state !== 'open') return;
    const { messages, isLast } = this.proxy.take();
    this.#written = messages;
    for (const [message, config] of messages) {
      if (message === 'describe' || message === 'execute') this.#due++;
      wire[message](config);
    }
    if (isLast || this.proxy.sharesConnection) this.#state = isLast ? 'last' : 'synced';
    if (this.#state === 'open') wire.flush();
    else wire.sync();
  }

  handleRowDescription(message: unknown): void {
    this.proxy.emit('rowDescription', message);
    this.#answer((cursor) => cursor.handleRowDescription(message));
  }

  handleDataRow(message: unknown): void {
    this.proxy.cursor.handleDataRow(message);
  }

  handlePortalSuspended(): void {
    this.#answer((cursor) => cursor.handlePortalSuspended());
  }

  handleCommandComplete(message: unknown): void {
    this.#answer((cursor) => cursor.handleCommandComplete(message));
  }

  handleEmptyQuery(): void {
    this.#answer((cursor) => cursor.handleEmptyQuery());
  }

  handleReadyForQuery(): void {
    this.#end();
    this.proxy.ended(this.#state === 'last');
  }

  handleError(error: unknown): void {
    // pg reports a lost connection too, after the adapter has.
    if (this.#hasFailed) return;
    this.#hasFailed = true;
    if (this.#state === 'open') this.#wire?.sync();
    this.#state = 'last';
    this.#end();
    this.proxy.failed(error, this.#written);
  }

  #answer(tell: (cursor: Cursor) => unknown): void {
    this.#due--;
    this.proxy.callerContext.runInAsyncScope(tell, undefined, this.proxy.cursor);
  }

  #end(): void {
    this.#wire?.off('noData', this.#onNoData);
    this.callback?.();
  }

  readonly #onNoData = (): void => this.#answer(() => this.proxy.emit('noData'));
}
