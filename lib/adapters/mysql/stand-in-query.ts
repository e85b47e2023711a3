import type { QueryOptions } from 'mysql2';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { IS_ONE_OFF } from '../stand-in/one-off';
import { callBack, isCallerRolledBack, type StandInRequest, runOnNative } from '../stand-in/request';
import { notOffered } from '../stand-in/stand-in-errors';
import { runStatement } from '../../core/statement/statement';
import { callbackIn } from '../sql/driver-callback';
import { type Command, errnoOf, type NativeConnection, STATUS } from './driver';
import type { MysqlConnection } from './mysql-connection';
import { toQueryOptions } from './query-options';
import { StandInCommand } from './stand-in-command';
import type { Reply } from './protocol-handler';

export type Method = 'query' | 'execute';

/** The pool or the connection whose method is called. */
export interface QueryTarget {
  readonly adapter: TransactionAdapter<MysqlConnection>;
  readonly send: (
    createRequest: () => StandInRequest<NativeConnection, Reply | undefined>,
  ) => Promise<Reply | undefined>;
}

/** What mysql2's `createQuery()` makes. */
interface QueryObject extends Command {
  readonly values: unknown;
  readonly _queryOptions: object;
}

/** One call of `query` or `execute` in callback style. With no callback, it reports by events. */
export function call(target: QueryTarget, method: Method, [given, ...rest]: unknown[]): StandInCommand {
  const object = isQueryObject(given) ? given : undefined;
  const callback = object?.onResult ?? callbackIn(rest);
  const command = new StandInCommand(object, !callback);
  const outcome = target.send(() => {
    const config = object ? { ...object._queryOptions, sql: object.sql, values: object.values } : given;
    // execute() prefers the values in its options, and query() those beside them.
    const isOverruled = method === 'execute' && Boolean((config as Partial<QueryOptions> | null)?.values);
    const values = typeof rest[0] === 'function' || isOverruled ? undefined : rest[0];
    const options = toQueryOptions(config, values, `${method}()`);
    command.sql = options.sql;
    return requestFor(target, method, options, callback ? undefined : command);
  });
  callBack(
    outcome,
    (reply) => {
      if (reply && callback) callback(null, ...reply);
      else if (reply) command.report(...reply);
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
  [query, values]: readonly unknown[],
  keepsStack: boolean,
): Promise<unknown[]> {
  if (typeof values === 'function') throw notOffered('callbacks in promise style', 'the Promise');
  const site: { stack?: string } = {};
  if (keepsStack) Error.captureStackTrace(site, callForPromise);
  return new Promise((resolve, reject) => {
    target[method](query, values, (error: Error | null, ...reply: unknown[]) => {
      // The error that stopped a transaction belongs to other code, so it keeps its stack.
      if (error instanceof Error && site.stack && (errnoOf(error) || !isCallerRolledBack()))
        error.stack = site.stack.replace(/^.*/, () => `${error.name}: ${error.message}`);
      if (error) reject(error);
      else resolve(reply);
    });
  });
}

function isQueryObject(value: unknown): value is QueryObject {
  const object = value as Partial<QueryObject> | null | undefined;
  return typeof object?.emit === 'function' && typeof object._queryOptions === 'object';
}

/** With `events`, the rows go there as they come, and the request has no reply. */
function requestFor(
  { adapter }: QueryTarget,
  method: Method,
  options: QueryOptions,
  events: StandInCommand | undefined,
): StandInRequest<NativeConnection, Reply | undefined> {
  const sendOn = (native: NativeConnection): Promise<Reply | undefined> =>
    events?.follow(native, () => native[method](options, undefined)) ??
    new Promise((resolve, reject) => {
      native[method](options, (error: Error | null, result: unknown, fields: unknown) =>
        error ? reject(error) : resolve([result, fields] as Reply),
      );
    });
  return {
    sql: options.sql,
    values: undefined,
    isRepeatable: !events,
    run: (context, idleLimit) =>
      events
        ? runOnNative(adapter, context, idleLimit, sendOn)
        : runStatement(
            adapter,
            (connection) =>
              IS_ONE_OFF in options ? executeOnce(connection, options) : connection.query(method, options),
            context,
          ),
    sendOn,
    replyTo(command) {
      const serverStatus = STATUS.autocommit | (command === 'BEGIN' ? STATUS.inTransaction : 0);
      const counts = { fieldCount: 0, affectedRows: 0, changedRows: 0, insertId: 0, warningStatus: 0 };
      return [{ ...counts, info: '', serverStatus }, undefined] as unknown as Reply;
    },
  };
}

/** The statement is closed as a cursor's is. The server does not reply to that. */
function executeOnce(connection: MysqlConnection, options: QueryOptions): Promise<Reply> {
  connection.cursors.add(options);
  return connection.query<Reply[0]>('execute', options).finally(() => connection.closeCursor(options));
}
