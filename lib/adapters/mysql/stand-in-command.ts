import { AsyncResource } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import { Readable, type ReadableOptions } from 'node:stream';
import { TransactionError } from '../../core/errors';
import { isCallerRolledBack, reportIfRolledBack } from '../stand-in/request';
import type { Command, NativeConnection } from './driver';
import { suppressErrorsOf, streamsOf } from './row-stream';

/** What `query` returns in callback style. It exists before the statement has a connection. */
export class StandInCommand extends EventEmitter {
  sql: string | undefined;
  /** A query object of the user's own, which gets the events too. */
  readonly #object: Command | undefined;
  #streams: Readable[] = [];
  /** Made only for a command that reports by events, which come in the context of the call. */
  readonly #callerContext: AsyncResource | undefined;
  /** The connection, while the rows are coming. */
  #native: NativeConnection | undefined;
  #isPaused = false;

  constructor(object: Command | undefined, hasEvents: boolean) {
    super();
    this.#callerContext = hasEvents ? new AsyncResource('MysqlCommand') : undefined;
    this.#object = object;
  }

  override emit(event: string | symbol, ...values: unknown[]): boolean {
    if (!this.#object || this.#object.listenerCount(event) === 0) return super.emit(event, ...values);
    this.#object.emit(event, ...values);
    return this.listenerCount(event) === 0 || super.emit(event, ...values);
  }

  /** Passes on the rows of the driver's command, which `start` sends on `native`. */
  follow(native: NativeConnection, start: () => Command): Promise<undefined> {
    const pass = (event: string, values: unknown[]): void => {
      this.#callerContext?.runInAsyncScope(() => this.emit(event, ...values));
      if (this.#isPaused) this.#native?.pause();
    };
    return new Promise<undefined>((resolve, reject) => {
      const command = start();
      // The adapter watches the streams of the command that it runs.
      streamsOf(command).push(...this.#streams);
      this.#streams = streamsOf(command);
      this.#native = native;
      command.on('fields', (...values: unknown[]) => pass('fields', values));
      command.on('result', (...values: unknown[]) => pass('result', values));
      command.on('error', reject).on('end', () => resolve(undefined));
    }).finally(() => (this.#native = undefined));
  }

  /** Throws, as the driver's command does. Otherwise `await` would go on before the statement has run. */
  then(): never {
    throw new TypeError(
      'A query in callback style is no Promise. Await one from db.pool.promise(), or pass a callback.',
    );
  }

  pause(): void {
    this.#isPaused = true;
  }

  resume(): void {
    this.#isPaused = false;
    this.#native?.resume();
  }

  report(result: unknown, fields: unknown): void {
    this.emit('fields', fields);
    this.emit('result', result);
  }

  fail(error: unknown): void {
    if (isCallerRolledBack() || error instanceof TransactionError) suppressErrorsOf(this.#streams);
    const isHeard = this.listenerCount('error') + (this.#object?.listenerCount('error') ?? 0) > 0;
    if (isHeard || !reportIfRolledBack(error)) this.emit('error', error);
  }

  stream(options?: ReadableOptions): Readable {
    const rows: Readable = new Readable({
      ...options,
      objectMode: true,
      read: () => this.resume(),
      destroy: (error, callback) => {
        this.resume();
        callback(error);
      },
    });
    // As with the plain driver, code that cleans up on 'end' also gets that event when the reader destroys
    // the stream.
    rows.once('close', () => rows.readableEnded || rows.errored || rows.emit('end'));
    this.on('fields', (fields) => rows.destroyed || rows.emit('fields', fields));
    this.on('result', (row, index) => {
      if (rows.destroyed) return;
      if (!rows.push(row)) this.pause();
      rows.emit('result', row, index);
    });
    this.on('error', (error: Error) => rows.destroy(error));
    this.on('end', () => rows.destroyed || rows.push(null));
    this.#streams.push(rows);
    return rows;
  }
}
