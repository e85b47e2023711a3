import { errorMonitor } from 'node:events';
import type { FieldPacket, QueryOptions, ResultSetHeader } from 'mysql2';
import { noop } from 'rxjs';
import type { Failure } from '../../core/errors';
import { noReply, RELEASED } from '../../core/statement/connection-errors';
import { Diagnostics } from './diagnostics';
import {
  type Callback,
  type Command,
  ERRNO,
  errnoOf,
  isMariaDb,
  type NativeConnection,
  STATUS,
} from './driver';
import { failCommand, isTerminal, isTimeout } from './failures';
import { killQuery } from './kill-query';

export type Reply<T = unknown> = [T, FieldPacket[]];

/** Keeps the pool's settings from changing the shape of the replies that the adapter reads itself. */
const OWN_OPTIONS: Omit<QueryOptions, 'sql'> = {
  rowsAsArray: true,
  nestTables: false,
  namedPlaceholders: false,
  typeCast: (_field, next) => next(),
};

/**
 * Sends the requests of one checked-out connection and follows the server's replies. An exchange is one
 * request and its reply. The caller starts one at a time, and each settles, whatever happens.
 */
export class ProtocolHandler {
  readonly native: NativeConnection;
  readonly diagnostics: Diagnostics = new Diagnostics();
  /** Once set, nothing is sent. */
  lost: Failure | undefined;
  /** Whether `status` comes from the last exchange. The reply to a failed statement has no status. */
  isStatusCurrent = true;
  /**
   * The server has refused a write as read-only. It may be a primary that became a replica, and a new
   * connection may reach its successor.
   */
  isReadOnlyServer = false;
  /** A write was refused because the transaction is read-only, which may be the session's doing. */
  hasMetReadOnly = false;
  readonly #replyTimeout: number;
  readonly #onLost: (error: unknown) => void;
  #lastStatus = STATUS.autocommit;
  #abandon: ((error: unknown) => void) | undefined;
  #killing: Promise<void> | undefined;
  #isAsking = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(native: NativeConnection, replyTimeout: number, onLost: (error: unknown) => void) {
    this.native = native;
    this.#replyTimeout = replyTimeout;
    this.#onLost = onLost;
    native.on('error', this.lose);
  }

  /** A KILL QUERY went out since the last of the adapter's own commands. */
  get wasKilled(): boolean {
    return this.#killing !== undefined;
  }

  get status(): number {
    return this.native.serverStatus ?? this.#lastStatus;
  }

  /** `onReply` is called for each statement in the text that gave no rows and no error. */
  send<T>(method: 'query' | 'execute', options: QueryOptions, onReply?: () => void): Promise<Reply<T>> {
    return this.exchange((settle) => {
      const callback: Callback = (error, result, fields) => settle(error, [result, fields] as Reply<T>);
      // The driver is quicker with a text than with options.
      const isBare = Object.keys(options).length === 2 && 'values' in options;
      const command = isBare
        ? this.native[method](options.sql, options.values, callback)
        : this.native[method](options, callback);
      return onReply ? command.on('result', onReply) : command;
    });
  }

  /** Sends one of the adapter's own commands. The connection is given up if the answer does not come soon. */
  ask<T = ResultSetHeader>(query: string | QueryOptions, hasReplyTimeout = true): Promise<T> {
    if (this.#killing) return this.#waitForKill().then(() => this.ask(query, hasReplyTimeout));
    const asking = this.exchange<T>((settle) => this.native.query(query, settle));
    this.#isAsking = true;
    if (hasReplyTimeout && this.#abandon) this.#timer = setTimeout(this.#expire, this.#replyTimeout);
    return asking;
  }

  askForRows(sql: string): Promise<unknown[][]> {
    this.diagnostics.noteRowsRead();
    return this.ask({ sql, ...OWN_OPTIONS });
  }

  /** Like `askForRows`, for a command that can wait for a lock. It gives no rows if the reply has none. */
  askCancellable(sql: string): Promise<unknown[][]> {
    if (this.#killing) return this.#waitForKill().then(() => this.askCancellable(sql));
    // The driver is quicker with a text than with options, which only rows need.
    const query = /^(?:SELECT|SHOW|XA RECOVER)/.test(sql) ? { sql, ...OWN_OPTIONS } : sql;
    return this.exchange((settle) =>
      this.native.query(query, (error: unknown, rows: unknown) =>
        settle(error, Array.isArray(rows) ? rows : []),
      ),
    );
  }

  /**
   * Runs a user's command, which reports to its own callback or listeners. Rejects with the error that they
   * were given.
   */
  forward(command: Command, onAbandoned: () => void = noop): Promise<void> {
    return this.exchange<undefined>(
      (settle) => {
        const { onResult } = command;
        let failure: unknown;
        const note = (error: unknown): void => {
          failure ??= error;
          if (isTerminal(error)) settle(error, undefined);
        };
        const finish = (): void => {
          command.off(errorMonitor, note);
          settle(failure, undefined);
        };
        command.on(errorMonitor, note).once('end', finish);
        if (onResult) {
          command.onResult = (error, ...values) => {
            // A connection that is dying can report to a command twice.
            command.onResult = noop;
            note(error);
            onResult(error, ...values);
          };
        }
        return this.native.addCommand(command);
      },
      (error) => {
        onAbandoned();
        failCommand(command, error);
      },
    );
  }

  async refreshStatus(): Promise<void> {
    if (this.isStatusCurrent && !this.#killing) return;
    this.diagnostics.noteStatusCheck(isMariaDb(this.native));
    await this.ask('DO 0');
  }

  /** Kills the statement under way. The adapter's own commands are short, so they are left to finish. */
  async killStatement(): Promise<void> {
    if (this.#abandon && !this.#isAsking) await (this.#killing = killQuery(this.native));
  }

  readonly lose = (error: unknown): void => {
    if (this.lost) return;
    this.lost = { error };
    this.#onLost(this.lost.error);
    this.#abandon?.(this.lost.error);
  };

  release(destroy: boolean): void {
    const { native } = this;
    const isDoubtful = destroy || !!this.lost || !!this.#abandon || this.isReadOnlyServer;
    this.lost ??= RELEASED;
    if (!isDoubtful) {
      native.off('error', this.lose).release();
      return;
    }
    // The listener stays, for the errors of a dying socket. The driver's destroy() only half-closes the
    // socket, and fails no command.
    native.destroy();
    native.stream.destroy();
    this.#abandon?.(this.lost.error);
  }

  /** Makes one exchange. `start` gives a command to the driver, and calls `settle` with its outcome. */
  exchange<T>(
    start: (settle: (error: unknown, value?: T) => void) => Command,
    onAbandoned: (error: unknown) => void = noop,
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      let command: Command | undefined;
      const end = (failure: Failure | undefined, value?: T): void => {
        command?.off('result', this.#onResult);
        // Node keeps the timer list for the duration of an unreferenced timer, so the next command need not
        // make a new one.
        clearTimeout(this.#timer?.unref());
        this.#timer = undefined;
        // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- the driver's errors pass through as they are
        if (failure) reject(failure.error);
        else resolve(value as T);
      };
      const abandon = (error: unknown): void => {
        this.#abandon = undefined;
        end({ error });
        // `onAbandoned` runs users' code, which must not throw into a release.
        process.nextTick(onAbandoned, error);
      };
      const settle = (error: unknown, value?: T): void => {
        if (this.#abandon !== abandon) return;
        this.#abandon = undefined;
        this.#note(error);
        end(error ? { error } : undefined, value);
      };

      // Once released, the connection may be another transaction's.
      if (this.lost) {
        abandon(this.lost.error);
        return;
      }
      this.#abandon = abandon;
      this.isStatusCurrent = this.#isAsking = false;
      try {
        const started = start(settle);
        if (this.native.serverStatus === undefined) command = started.on('result', this.#onResult);
      } catch (error) {
        settle(error);
      }
    });
  }

  async #waitForKill(): Promise<void> {
    await this.#killing?.catch(noop);
    this.#killing = undefined;
    // A KILL QUERY that arrives as its statement ends can hit the next one, so a statement that does nothing
    // goes next.
    await this.ask('DO 0').catch(noop);
  }

  #note(error: unknown): void {
    this.isStatusCurrent = !error && (this.isStatusCurrent || this.native.serverStatus !== undefined);
    if (!error) return;
    const errno = errnoOf(error);
    this.isReadOnlyServer ||= errno === ERRNO.optionPreventsStatement || errno === ERRNO.readOnlyMode;
    this.hasMetReadOnly ||= errno === ERRNO.readOnlyTransaction;
    // The driver's own timeout stops waiting but leaves the statement running, and it could still take effect.
    if (isTimeout(error)) killQuery(this.native).catch(noop);
    if (isTerminal(error)) this.lose(error);
  }

  readonly #expire = (): void => this.lose(noReply(this.#replyTimeout));

  readonly #onResult = (result: object): void => {
    this.isStatusCurrent = result.constructor.name === 'ResultSetHeader';
    if (this.isStatusCurrent) this.#lastStatus = (result as ResultSetHeader).serverStatus;
  };
}
