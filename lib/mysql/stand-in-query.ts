import { EventEmitter } from 'node:events';
import { Readable } from 'node:stream';
import type { QueryOptions } from 'mysql2';
import type { Observable } from 'rxjs';
import { currentContext } from '../context/context';
import { TransactionClosedError } from '../errors';
import { callBack, type Request } from '../stand-in/request';
import { notOffered } from '../stand-in/stand-in-errors';
import { innermostScope } from '../transaction/bindings';
import { type Callback, type Native, STATUS } from './driver';
import { isQuery } from './plain-statement';
import { toQueryOptions } from './query-options';
import type { Reply } from './wire';

export type Method = 'query' | 'execute';
export type Run = (method: Method, options: QueryOptions) => Observable<Reply>;
export type Send = (describe: () => Request<Native, Reply>) => Promise<Reply>;

/** One call of `query` or `execute` in callback style. With no callback, it reports by events. */
export function call(send: Send, run: Run, method: Method, [given, ...rest]: unknown[]): EventEmitter {
  const values = typeof rest[0] === 'function' ? undefined : rest[0];
  const callback = rest.find((arg): arg is Callback => typeof arg === 'function');
  const command = new StandInCommand();
  const outcome = send(() => {
    const options = toQueryOptions(given, values, `${method}()`);
    // Who reads rows by events counts on not having them all in memory.
    if (!callback && isQuery(options.sql))
      throw notOffered('rows as events or streams', 'a callback, db.readBatches() or db.use()');
    return requestFor(method, options, run);
  });
  callBack(
    outcome,
    ([result, fields]) => {
      if (callback) callback(null, result, fields);
      else command.report(result, fields);
      command.emit('end');
    },
    (error) => {
      if (callback) callback(error);
      else command.fail(error);
      command.emit('end');
    },
  );
  return command;
}

/** The same call in promise style. Older versions of the driver's wrapper copy an error, and lose its class. */
export function callForPromise(
  target: Record<Method, (...args: unknown[]) => unknown>,
  method: Method,
  query: unknown,
  values: unknown,
): Promise<unknown[]> {
  if (typeof values === 'function') throw notOffered('callbacks in promise style', 'the Promise');
  return new Promise((resolve, reject) => {
    const callback = (error: Error | null, ...reply: unknown[]): void =>
      error ? reject(error) : resolve(reply);
    target[method](query, values, callback);
  });
}

class StandInCommand extends EventEmitter {
  report(result: unknown, fields: unknown): void {
    this.emit('fields', fields);
    for (const row of [result].flat()) this.emit('result', row);
  }

  /** As under the driver, an error with no listener is thrown. A timeout or a client that leaves must not be. */
  fail(error: unknown): void {
    const scope = this.listenerCount('error') === 0 ? innermostScope(currentContext()) : undefined;
    if (scope && (scope.heir.isRolledBack || error instanceof TransactionClosedError))
      scope.supervisor.report(error, 'a statement with no callback', scope.name);
    else this.emit('error', error);
  }

  stream(): Readable {
    const rows = new Readable({ objectMode: true, read: () => undefined });
    this.on('result', (row) => rows.push(row));
    this.on('error', (error: Error) => rows.destroy(error));
    this.on('end', () => rows.destroyed || rows.push(null));
    return rows;
  }
}

function requestFor(method: Method, options: QueryOptions, run: Run): Request<Native, Reply> {
  return {
    sql: options.sql,
    statement: run(method, options),
    sendOn: (native) =>
      new Promise((resolve, reject) => {
        const callback = (error: Error | null, ...reply: unknown[]): void =>
          error ? reject(error) : resolve(reply as Reply);
        native[method](options, callback);
      }),
    replyTo(command) {
      const serverStatus = STATUS.autocommit | (command === 'BEGIN' ? STATUS.inTransaction : 0);
      const counts = { fieldCount: 0, affectedRows: 0, changedRows: 0, insertId: 0, warningStatus: 0 };
      return [{ ...counts, info: '', serverStatus }, undefined] as unknown as Reply;
    },
  };
}
