import { Stream } from 'node:stream';
import type { ClientBase, QueryResult } from 'pg';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import type { Context } from '../../core/context/context';
import { UnexpectedRollbackError } from '../../core/errors';
import { holdCommit } from '../../core/statement/hold-commit';
import { runStatement } from '../../core/statement/statement';
import {
  callBack,
  type ControlCommand,
  isCallerRolledBack,
  reportIfRolledBack,
  type StandInRequest,
  runOnNative,
} from '../stand-in/request';
import { notOffered } from '../stand-in/stand-in-errors';
import type { IdleLimit } from '../../core/statement/stream-watch';
import { callbackIn, type DriverCallback } from '../sql/driver-callback';
import type { CursorExchange } from './cursor-exchange';
import { CursorProxy, cursorOf } from './cursor-proxy';
import { type DriverPool, sqlStateOf, type Submittable } from './driver';
import type { PgConnection } from './pg-connection';
import { type Statement, toStatement } from './query-config';
import type { StatementNames } from './statement-names';
import { bindToCaller, failSubmittable, isSubmittable } from './submittables';

type Types = NonNullable<NonNullable<Statement['config']>['types']>;

/** What a stand-in needs from its adapter. */
export interface StandInSettings {
  readonly pool: DriverPool;
  readonly adapter: TransactionAdapter<PgConnection>;
  readonly names: StatementNames;
}

/** The pool or the client whose `query` is called. */
export interface QueryTarget {
  readonly settings: StandInSettings;
  send<Result>(createRequest: () => StandInRequest<ClientBase, Result>): Promise<Result>;
  /** Returns a function that passes notices on, if the client has a listener for them. */
  onNotice?(): ((notice: unknown) => void) | undefined;
  /** If the client has type parsers of its own, returns a function that lays them over a real client's. */
  typesOn?(): ((client: ClientBase) => Types) | undefined;
}

export function query(target: QueryTarget, [given, ...rest]: unknown[]): unknown {
  if (isSubmittable(given)) return submit(target, given, rest);
  const values = typeof rest[0] === 'function' ? undefined : rest[0];
  const callback = callbackIn([...rest, (given as Partial<Submittable> | null | undefined)?.callback]);
  const outcome = target.send(() =>
    requestFor(target, target.settings.names.complete(toStatement(given, values, 'query()'))),
  );
  return answer(outcome, callback);
}

/** pg's pool waits for the callback of a query object, which only pg's own class and query streams call. */
export function queryOnPool(target: QueryTarget, args: unknown[]): unknown {
  const [given, ...rest] = args;
  if (!isSubmittable(given)) return query(target, args);
  if (!given.cursor && (cursorOf(given) || given instanceof Stream))
    throw notOffered('cursors or COPY streams on its own query()', 'a client from db.pool.connect()');
  const outcome = new Promise((resolve, reject) => {
    const { callback } = given;
    given.callback = (error: Error | null, result: unknown) => {
      if (error) reject(error);
      else resolve(result);
      (callback as DriverCallback | undefined)?.(error, result);
    };
    submit(target, given, []);
  });
  return answer(outcome, callbackIn(rest));
}

function answer<T>(outcome: Promise<T>, callback: DriverCallback | undefined): Promise<T> | undefined {
  if (!callback) return outcome.catch(withCallersStack);
  callBack(outcome, (result) => callback(null, result), callback);
  return undefined;
}

/** Replaces the socket's frames in an error's stack with the functions that await it, as pg does. */
function withCallersStack(error: unknown): never {
  // The error that stopped a transaction belongs to other code, so it keeps its stack.
  if (error instanceof Error && (sqlStateOf(error) || !isCallerRolledBack()))
    Error.captureStackTrace(error, withCallersStack);
  throw error;
}

function requestFor(target: QueryTarget, statement: Statement): StandInRequest<ClientBase, QueryResult> {
  const { text, values, config } = statement;
  const typesOn = config?.types ? undefined : target.typesOn?.();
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
      typesOn || target.onNotice?.()
        ? borrow(target, context, idleLimit, (client) => sendOn(client, false))
        : runStatement(target.settings.adapter, (connection) => connection.run(statement), context),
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

function tagOf(command: ControlCommand, text: string): string {
  return command === 'BEGIN' && /^\s*start/i.test(text) ? 'START' : command;
}

/** Runs `work` on a real client, and keeps the client until it has nothing in flight. */
function borrow<T>(
  target: QueryTarget,
  context: Context,
  idleLimit: IdleLimit,
  work: (client: ClientBase) => Promise<T> | T,
): Promise<T> {
  const onNotice = target.onNotice?.();
  return runOnNative(
    target.settings.adapter,
    context,
    idleLimit,
    async (client: ClientBase, connection: PgConnection) => {
      if (onNotice) client.on('notice', onNotice);
      try {
        const result = await work(client);
        await connection.whenIdle();
        return result;
      } finally {
        if (onNotice) client.off('notice', onNotice);
      }
    },
  );
}

function submit(target: QueryTarget, submittable: Submittable, rest: readonly unknown[]): Submittable {
  reportErrorsAfterRollback(submittable);
  bindToCaller(submittable, rest);
  if (cursorOf(submittable)) submitCursor(target, submittable);
  else submitQueryObject(target, submittable);
  return submittable;
}

function handOver(target: QueryTarget, client: ClientBase, submittable: Submittable): void {
  const typesOn = target.typesOn?.();
  if (typesOn && submittable._result) submittable._result._types ??= typesOn(client);
  client.query(submittable as never);
}

/**
 * A query object or a COPY stream reports to its user by itself once pg has it. Until then, the stand-in
 * reports its errors.
 */
function submitQueryObject(target: QueryTarget, submittable: Submittable): void {
  const { text = '', values } = submittable;
  let isHandedOver = false;
  const sendOn = (client: ClientBase): Promise<void> => {
    handOver(target, client, submittable);
    isHandedOver = true;
    return Promise.resolve();
  };
  const request: StandInRequest<ClientBase, void> = {
    sql: text,
    values,
    run: (context, idleLimit) => borrow(target, context, idleLimit, sendOn),
    sendOn,
    replyTo(command) {
      submittable.handleCommandComplete?.({ text: tagOf(command, text) });
      process.nextTick(() => submittable.handleReadyForQuery?.());
    },
  };
  target
    .send(() => request)
    .catch((error: unknown) => {
      if (!isHandedOver) process.nextTick(failSubmittable, submittable, error);
    });
}

/** A cursor's first exchange is routed like any statement, and the later ones follow it. */
function submitCursor(target: QueryTarget, submittable: Submittable): void {
  const { text = '', values } = submittable.cursor ?? submittable;
  const failing = (exchange: CursorExchange) => (error: unknown) => exchange.handleError(error);
  let sendNext: ((exchange: CursorExchange) => Promise<void>) | undefined;

  const requestFor = (first: CursorExchange): StandInRequest<ClientBase, void> => ({
    sql: text,
    values,
    run(context, idleLimit) {
      holdCommit(target.settings.adapter, context, proxy);
      sendNext = (exchange) =>
        borrow(target, context, idleLimit, (client) => handOver(target, client, exchange)).catch(
          failing(exchange),
        );
      const sending = sendNext(first);
      // The client's next statement need not wait for a read, whose reader may be waiting for that statement.
      return /^\s*(?:insert|update|delete|merge)\b/i.test(text) ? sending : Promise.resolve();
    },
    sendOn: (client) => Promise.resolve(client).then(() => handOver(target, client, first)),
    replyTo(command) {
      throw notOffered(`${command} through a cursor`, 'query()');
    },
  });
  const send = (exchange: CursorExchange): void => {
    void (sendNext?.(exchange) ?? target.send(() => requestFor(exchange)).catch(failing(exchange)));
  };
  const proxy = new CursorProxy(submittable, send, true);
  proxy.start();
}

function reportErrorsAfterRollback(submittable: Submittable): void {
  const { emit } = submittable;
  if (!emit || submittable instanceof Stream) return;
  const isUnheard = (): boolean => (submittable as unknown as Stream).listenerCount('error') === 0;
  submittable.emit = (event, ...values) =>
    event === 'error' && isUnheard() && reportIfRolledBack(values[0])
      ? false
      : emit.call(submittable, event, ...values);
}
