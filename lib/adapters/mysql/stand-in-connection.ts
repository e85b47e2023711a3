import { EventEmitter } from 'node:events';
import type { Pool } from 'mysql2';
import type { AdapterProfile } from '../stand-in/request';
import { notOffered } from '../stand-in/stand-in-errors';
import { VirtualConnection } from '../stand-in/virtual-connection';
import type { Callback, NativeConnection } from './driver';
import type { StandInCommand } from './stand-in-command';
import { call, type QueryTarget, callForPromise, type Method } from './stand-in-query';

/** What the connections of one stand-in share. */
export interface StandInSettings {
  readonly pool: Pool;
  readonly profile: AdapterProfile<NativeConnection>;
  readonly adapter: QueryTarget['adapter'];
  readonly config: { readonly trace?: boolean };
}

/** The members that the callback style and the promise style share. */
abstract class BaseStandInConnection extends EventEmitter {
  readonly config: StandInSettings['config'];
  readonly #pool: Pool;

  constructor({ pool, config }: StandInSettings) {
    super();
    this.#pool = pool;
    this.config = config;
  }

  abstract release(): void;
  abstract destroy(): void;

  close(): void {
    this.destroy();
  }

  escape(...args: Parameters<Pool['escape']>): string {
    return this.#pool.escape(...args);
  }

  escapeId(name: string): string {
    return this.#pool.escapeId(name);
  }

  format(...args: Parameters<Pool['format']>): string {
    return this.#pool.format(...args);
  }

  prepare(): never {
    throw notOffered('prepare()', 'execute(), which prepares on whichever connection it gets');
  }

  unprepare(): never {
    throw notOffered('unprepare()', "the pool's maxPreparedStatements");
  }

  changeUser(): never {
    throw notOffered('changeUser()', 'a pool for each user');
  }

  reset(): never {
    throw notOffered('reset()', 'destroy()');
  }

  [Symbol.dispose](): void {
    this.release();
  }
}

/** A virtual connection in the shape of mysql2's pooled one. */
export class StandInConnection extends BaseStandInConnection {
  readonly #settings: StandInSettings;
  readonly #connection: VirtualConnection<NativeConnection>;
  readonly #target: QueryTarget;
  /** The commands that have not ended, and whose rows `pause()` holds back. */
  readonly #commands = new Set<StandInCommand>();
  #isPaused = false;

  constructor(settings: StandInSettings) {
    super(settings);
    this.#settings = settings;
    this.#connection = new VirtualConnection(settings.profile, this);
    this.#target = {
      adapter: settings.adapter,
      send: (createRequest) => this.#connection.send(createRequest),
    };
  }

  query(...args: unknown[]): EventEmitter {
    return this.#call('query', args);
  }

  execute(...args: unknown[]): EventEmitter {
    return this.#call('execute', args);
  }

  beginTransaction(callback?: Callback): EventEmitter {
    return this.query('START TRANSACTION', callback);
  }

  commit(callback?: Callback): EventEmitter {
    return this.query('COMMIT', callback);
  }

  rollback(callback?: Callback): EventEmitter {
    return this.query('ROLLBACK', callback);
  }

  ping(callback?: Callback): EventEmitter {
    return this.query('DO 0', callback);
  }

  pause(): void {
    this.#isPaused = true;
    for (const command of this.#commands) command.pause();
  }

  resume(): void {
    this.#isPaused = false;
    for (const command of this.#commands) command.resume();
  }

  release(): void {
    this.#connection.release(false);
  }

  destroy(): void {
    this.#connection.release(true);
  }

  end(callback?: Callback): void {
    this.release();
    if (callback) process.nextTick(callback);
  }

  promise(): PromiseStandInConnection {
    return new PromiseStandInConnection(this.#settings, this);
  }

  #call(method: Method, args: unknown[]): EventEmitter {
    const command = call(this.#target, method, args);
    if (this.#isPaused) command.pause();
    this.#commands.add(command);
    return command.once('end', () => this.#commands.delete(command));
  }
}

/**
 * A stand-in connection in promise style. The driver's own wrapper cannot be used, because it calls its
 * prototype's methods, which need a socket.
 */
export class PromiseStandInConnection extends BaseStandInConnection {
  readonly connection: StandInConnection;

  constructor(settings: StandInSettings, connection: StandInConnection) {
    super(settings);
    this.connection = connection;
    // TypeORM makes one of these for each statement, so it listens only when it is listened to.
    const passOn = (error: unknown): unknown => this.listenerCount('error') > 0 && this.emit('error', error);
    this.on('newListener', (event) => {
      if (event === 'error') connection.off('error', passOn).on('error', passOn);
    });
  }

  query(...args: unknown[]): Promise<unknown[]> {
    return callForPromise(this.connection, 'query', args, this.config.trace !== false);
  }

  execute(...args: unknown[]): Promise<unknown[]> {
    return callForPromise(this.connection, 'execute', args, this.config.trace !== false);
  }

  beginTransaction(): Promise<unknown> {
    return this.query('START TRANSACTION');
  }

  commit(): Promise<unknown> {
    return this.query('COMMIT');
  }

  rollback(): Promise<unknown> {
    return this.query('ROLLBACK');
  }

  ping(): Promise<boolean> {
    return this.query('DO 0').then(() => true);
  }

  pause(): void {
    this.connection.pause();
  }

  resume(): void {
    this.connection.resume();
  }

  release(): void {
    this.connection.release();
  }

  destroy(): void {
    this.connection.destroy();
  }

  end(): Promise<void> {
    this.release();
    return Promise.resolve();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.end();
  }
}
