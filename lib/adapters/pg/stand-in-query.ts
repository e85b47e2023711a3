import { Stream } from 'node:stream';
import type { ClientBase, QueryResult } from 'pg';
import type { Observable } from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import type { Context } from '../../core/context/context';
import { UnexpectedRollbackError } from '../../core/errors';
import {
  callBack,
  type Command,
  isCutOff,
  reportIfCutOff,
  type Request,
  runLent,
  runStatement,
} from '../stand-in/request';
import { notOffered } from '../stand-in/stand-in-errors';
import type { IdleLimit } from '../../core/statement/stream-watch';
import { CursorRelay, cursorOf, type Exchange } from './cursor-relay';
import { type DriverPool, sqlStateOf, type Submittable } from './driver';
import type { PgConnection } from './pg-connection';
import { type Statement, toStatement } from './query-config';
import type { StatementNames } from './statement-names';
import { bindToCaller, failSubmittable, isSubmittable } from './submittables';

export type Callback = (...values: unknown[]) => void;

type Types = NonNullable<NonNullable<Statement['config']>['types']>;

/** The adapter that a stand-in belongs to. */
export interface Origin {
  readonly pool: DriverPool;
  readonly adapter: TransactionAdapter<PgConnection>;
  readonly names: StatementNames;
  readonly run: (statement: Statement) => Observable<QueryResult>;
}

/** The pool or the client whose `query` is called. */
export interface Caller {
  readonly origin: Origin;
  send<Result>(describe: () => Request<ClientBase, Result>): Promise<Result>;
  /** Gives a function if somebody listens for notices. */
  onNotice?(): ((notice: unknown) => void) | undefined;
  /** Gives a function if the client has type parsers of its own, which lays those over a real client's. */
  typesOn?(): ((client: ClientBase) => Types) | undefined;
}

export function query(caller: Caller, [given, ...rest]: unknown[]): unknown {
  if (isSubmittable(given)) return submit(caller, given, rest);
  const values = typeof rest[0] === 'function' ? undefined : rest[0];
  const callback = callbackIn([...rest, (given as Partial<Submittable> | null | undefined)?.callback]);
  const outcome = caller.send(() =>
    requestFor(caller, caller.origin.names.complete(toStatement(given, values, 'query()'))),
  );
  return answer(outcome, callback);
}

/** pg's pool waits for the callback of a query object, which only pg's own class and query streams call. */
export function queryOnPool(caller: Caller, args: unknown[]): unknown {
  const [given, ...rest] = args;
  if (!isSubmittable(given)) return query(caller, args);
  if (!given.cursor && (cursorOf(given) || given instanceof Stream))
    throw notOffered('cursors or COPY streams on its own query()', 'a client from db.pool.connect()');
  const outcome = new Promise((resolve, reject) => {
    const { callback } = given;
    given.callback = (error: Error | null, result: unknown) => {
      if (error) reject(error);
      else resolve(result);
      (callback as Callback | undefined)?.(error, result);
    };
    submit(caller, given, []);
  });
  return answer(outcome, callbackIn(rest));
}

function callbackIn(args: readonly unknown[]): Callback | undefined {
  return args.find((arg): arg is Callback => typeof arg === 'function');
}

function answer<T>(outcome: Promise<T>, callback: Callback | undefined): Promise<T> | undefined {
  if (!callback) return outcome.catch(withCallersStack);
  callBack(outcome, (result) => callback(null, result), callback);
  return undefined;
}

/** As pg does, gives an error the functions that await it in place of the socket's frames. */
function withCallersStack(error: unknown): never {
  // The reason for which a transaction was stopped is somebody else's error.
  if (error instanceof Error && (sqlStateOf(error) || !isCutOff()))
    Error.captureStackTrace(error, withCallersStack);
  throw error;
}

function requestFor(caller: Caller, statement: Statement): Request<ClientBase, QueryResult> {
  const { text, values, config } = statement;
  const typesOn = config?.types ? undefined : caller.typesOn?.();
  const sendOn = async (client: ClientBase, isCommit: boolean): Promise<QueryResult> => {
    const types = typesOn?.(client) ?? config?.types;
    const given = { ...config, types, text: text || (config?.name ? undefined : text), values };
    const result = await client.query(given as { text: string });
    if (!isCommit || result.command === 'COMMIT') return result;
    throw new UnexpectedRollbackError(
      'The database answered COMMIT with a rollback, because a statement had failed. Nothing was written.',
    );
  };
  return {
    sql: text,
    values,
    isRepeatable: true,
    run: (context, idleLimit) =>
      typesOn || caller.onNotice?.()
        ? borrow(caller, context, idleLimit, (client) => sendOn(client, false))
        : runStatement(caller.origin.run(statement), context),
    sendOn,
    replyTo: (command) => ({
      command: tagOf(command, text),
      rowCount: null,
      oid: null as unknown as number,
      rows: [],
      fields: [],
    }),
  };
}

function tagOf(command: Command, text: string): string {
  return command === 'BEGIN' && /^\s*start/i.test(text) ? 'START' : command;
}

/** Runs `work` on a real client, and lasts until that has nothing in flight. */
function borrow<T>(
  caller: Caller,
  context: Context,
  idleLimit: IdleLimit,
  work: (client: ClientBase) => Promise<T> | T,
): Promise<T> {
  const onNotice = caller.onNotice?.();
  return runLent(
    caller.origin.adapter,
    context,
    idleLimit,
    async (client: ClientBase, connection: PgConnection) => {
      if (onNotice) client.on('notice', onNotice);
      try {
        const result = await work(client);
        await connection.quiet();
        return result;
      } finally {
        if (onNotice) client.off('notice', onNotice);
      }
    },
  );
}

/** A query object, cursor or stream reports to its user by itself once pg has it. Until then its errors are ours. */
function submit(caller: Caller, submittable: Submittable, rest: readonly unknown[]): Submittable {
  const cursor = cursorOf(submittable);
  const { text, values } = submittable.cursor ?? submittable;
  const typesOn = caller.typesOn?.();
  let isHandedOver = false;
  spareCutOff(submittable);
  bindToCaller(submittable, rest);

  const handOver = (client: ClientBase, work: Submittable): void => {
    if (typesOn && work._result) work._result._types ??= typesOn(client);
    client.query(work as never);
    isHandedOver = true;
  };
  const sendExchange = (exchange: Exchange, context: Context, idleLimit: IdleLimit): void => {
    borrow(caller, context, idleLimit, (client) => handOver(client, exchange)).catch((error: unknown) =>
      exchange.handleError(error),
    );
  };

  caller
    .send(() => ({
      sql: text ?? '',
      values,
      async run(context, idleLimit) {
        if (!cursor) return borrow(caller, context, idleLimit, (client) => handOver(client, submittable));
        // The client's next statement need not wait for a cursor, whose reader may be waiting for that statement.
        cursor.submit(
          new CursorRelay(cursor, (exchange) => sendExchange(exchange, context, idleLimit), true),
        );
        return Promise.resolve();
      },
      sendOn(client) {
        handOver(client, submittable);
        return Promise.resolve();
      },
      replyTo(command) {
        if (cursor) throw notOffered(`${command} through a cursor`, 'query()');
        submittable.handleCommandComplete?.({ text: tagOf(command, text ?? '') });
        process.nextTick(() => submittable.handleReadyForQuery?.());
      },
    }))
    .catch((error: unknown) => {
      if (!isHandedOver) process.nextTick(failSubmittable, submittable, error);
    });
  return submittable;
}

function spareCutOff(submittable: Submittable): void {
  const { emit } = submittable;
  if (!emit || submittable instanceof Stream) return;
  const isUnheard = (): boolean => (submittable as unknown as Stream).listenerCount('error') === 0;
  submittable.emit = (event, ...values) =>
    event === 'error' && isUnheard() && reportIfCutOff(values[0])
      ? false
      : emit.call(submittable, event, ...values);
}
