/**
 * pg-cursor keeps its connection from its first message until it is closed, so a statement that its reader awaits
 * would wait for ever. In a transaction that is not needed, since a portal outlives Sync there. So the cursor is
 * given this relay in place of the connection, and what it sends goes out in exchanges that others can come between.
 */
import { AsyncResource } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import type { Submittable, Wire } from './driver';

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

type Message = 'parse' | 'bind' | 'describe' | 'execute' | 'close';

export function cursorOf(submittable: Submittable): Cursor | undefined {
  const cursor = (submittable.cursor ?? submittable) as unknown as Record<string, unknown>;
  const isCursor = typeof cursor.state === 'string' && typeof cursor.read === 'function';
  return isCursor && typeof cursor.handlePortalSuspended === 'function'
    ? (cursor as unknown as Cursor)
    : undefined;
}

/** The connection as a cursor sees it. */
export class CursorRelay extends EventEmitter {
  readonly cursor: Cursor;
  /** Calls the cursor in the context of the code that submitted it. */
  readonly caller: AsyncResource = new AsyncResource('PgCursor');
  /** Whether each exchange ends with Sync, which takes a transaction. */
  yields = false;
  /** Whether it does so from the start, and not only once another statement waits. */
  readonly prefersToYield: boolean;
  readonly #send: (exchange: Exchange) => void;
  #pending: (readonly [Message, unknown])[] = [];
  #exchange: Exchange | undefined;
  #state: 'open' | 'closing' | 'done' = 'open';

  /** `send` hands an exchange to a client, or else calls its `handleError`. */
  constructor(cursor: Cursor, send: (exchange: Exchange) => void, prefersToYield = false) {
    super();
    this.prefersToYield = prefersToYield;
    this.cursor = cursor;
    this.#send = send;
  }

  readonly parse = this.#queues('parse');
  readonly bind = this.#queues('bind');
  readonly describe = this.#queues('describe');
  readonly execute = this.#queues('execute');
  readonly close = this.#queues('close');

  flush(): void {
    if (this.#state === 'done') return;
    if (this.#exchange) this.#exchange.write();
    else this.#send((this.#exchange = new Exchange(this)));
  }

  sync(): void {
    if (this.#state === 'open') this.#state = 'closing';
    this.flush();
  }

  /** What is to be written, and whether it is the cursor's last. */
  take(): { readonly messages: (readonly [Message, unknown])[]; readonly isLast: boolean } {
    const messages = this.#pending;
    this.#pending = [];
    return { messages, isLast: this.#state === 'closing' };
  }

  /** The exchange under way has ended well. */
  ended(wasLast: boolean): void {
    this.#exchange = undefined;
    if (wasLast) this.#finish(() => this.cursor.handleReadyForQuery());
    else if (this.#pending.length > 0 || this.#state === 'closing') this.flush();
  }

  fail(error: unknown): void {
    const { cursor } = this;
    // The cursor has all that it asked for, and its portal goes with the transaction.
    if (this.#state === 'closing' && this.yields && this.#pending.some(([message]) => message === 'close')) {
      this.#finish(() => cursor.handleReadyForQuery());
      return;
    }
    this.#finish(() => {
      // It would take no notice once it has the last row, though the commit that follows can still fail.
      if (cursor.state === 'done') cursor.state = 'busy';
      cursor.handleError(error, this as unknown as Wire);
    });
  }

  #finish(tell: () => void): void {
    if (this.#state === 'done') return;
    this.#state = 'done';
    this.caller.runInAsyncScope(tell);
    this.#answerClose();
  }

  #queues(message: Message): (config: unknown) => void {
    return (config) => {
      if (this.#state !== 'done') this.#pending.push([message, config]);
      else if (message === 'close') this.#answerClose();
    };
  }

  /** The cursor's `close()` listens for this, also when the connection is gone. */
  #answerClose(): void {
    this.caller.runInAsyncScope(() => setImmediate(() => this.emit('readyForQuery')));
  }
}

/** One stretch of a cursor's messages up to a Sync, which is one query to pg. */
export class Exchange implements Submittable {
  readonly text: string;
  readonly _result: Submittable['_result'];
  /** Set by pg, for its `query_timeout`. */
  callback: (() => void) | undefined;
  readonly relay: CursorRelay;
  #wire: Wire | undefined;
  #state: 'open' | 'synced' | 'last' = 'open';
  /** How many Describe and Execute messages the server has yet to answer. */
  #due = 0;

  constructor(relay: CursorRelay) {
    this.relay = relay;
    this.text = relay.cursor.text;
    this._result = relay.cursor._result;
  }

  /** The server has answered all that the cursor has asked. */
  get isIdle(): boolean {
    return this.#state === 'open' && this.#due === 0;
  }

  submit(wire: Wire): void {
    this.#wire = wire.on('noData', this.#onNoData);
    this.write();
  }

  write(): void {
    const wire = this.#wire;
    if (!wire || this.#state !== 'open') return;
    const { messages, isLast } = this.relay.take();
    for (const [message, config] of messages) {
      if (message === 'describe' || message === 'execute') this.#due++;
      wire[message](config);
    }
    if (isLast || this.relay.yields) this.#state = isLast ? 'last' : 'synced';
    if (this.#state === 'open') wire.flush();
    else wire.sync();
  }

  handleRowDescription(message: unknown): void {
    this.relay.emit('rowDescription', message);
    this.#answer((cursor) => cursor.handleRowDescription(message));
  }

  handleDataRow(message: unknown): void {
    this.relay.cursor.handleDataRow(message);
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
    this.relay.ended(this.#state === 'last');
  }

  handleError(error: unknown): void {
    if (this.#state === 'open') this.#wire?.sync();
    this.#state = 'last';
    this.#end();
    this.relay.fail(error);
  }

  #answer(tell: (cursor: Cursor) => unknown): void {
    this.#due--;
    this.relay.caller.runInAsyncScope(tell, undefined, this.relay.cursor);
  }

  #end(): void {
    this.#wire?.off('noData', this.#onNoData);
    this.callback?.();
  }

  readonly #onNoData = (): void => this.#answer(() => this.relay.emit('noData'));
}
