import { EventEmitter } from 'node:events';
import type { ClientBase, Pool, QueryResult } from 'pg';
import type { Observable } from 'rxjs';
import type { TransactionAdapter } from '../adapter/adapter';
import { UnexpectedRollbackError } from '../errors';
import { type Backend, callBack, type Request } from '../stand-in/request';
import { notOffered } from '../stand-in/stand-in-errors';
import { sendOnPool, standInFor } from '../stand-in/stand-in-pool';
import { VirtualConnection } from '../stand-in/virtual-connection';
import type { DriverPool } from './driver';
import { PG_GRAMMAR } from './grammar';
import type { PgConnection } from './pg-connection';
import { type Statement, toStatement } from './query-config';

type Callback = (...values: unknown[]) => void;
type Run = (statement: Statement) => Observable<QueryResult>;
type Send = (describe: () => Request<ClientBase, QueryResult>) => Promise<QueryResult>;

/** `pool`, with its statements going through the adapter. */
export function pgStandIn(pool: DriverPool, adapter: TransactionAdapter<PgConnection>, run: Run): Pool {
  const backend: Backend<ClientBase> = { adapter, grammar: PG_GRAMMAR, events: ['notification', 'notice'] };
  return standInFor(pool, {
    query: (...args: unknown[]) => query((describe) => sendOnPool(backend, describe), run, args),
    connect(callback?: Callback): Promise<StandInClient> | undefined {
      const client = new StandInClient(pool, backend, run);
      if (!callback) return Promise.resolve(client);
      process.nextTick(callback, undefined, client, client.release);
      return undefined;
    },
    end: done,
  });
}

/** A virtual connection in the shape of pg's pooled client. */
class StandInClient extends EventEmitter {
  readonly #connection: VirtualConnection<ClientBase>;
  readonly #escaper: ClientBase;
  readonly #run: Run;

  constructor(pool: DriverPool, backend: Backend<ClientBase>, run: Run) {
    super();
    this.#connection = new VirtualConnection(backend, this);
    this.#escaper = pool.Client.prototype as ClientBase;
    this.#run = run;
  }

  query(...args: unknown[]): Promise<QueryResult> | undefined {
    return query((describe) => this.#connection.send(describe), this.#run, args);
  }

  readonly release = (error?: unknown): void => this.#connection.release(Boolean(error));

  end(callback?: Callback): Promise<void> | undefined {
    this.release(true);
    return done(callback);
  }

  escapeIdentifier(text: string): string {
    return this.#escaper.escapeIdentifier(text);
  }

  escapeLiteral(text: string): string {
    return this.#escaper.escapeLiteral(text);
  }
}

function query(send: Send, run: Run, [given, ...rest]: unknown[]): Promise<QueryResult> | undefined {
  const config = given as { submit?: unknown; callback?: unknown } | null | undefined;
  if (typeof config?.submit === 'function')
    throw notOffered('cursors or streams', 'db.readBatches(), or submit it inside db.use()');
  const values = typeof rest[0] === 'function' ? undefined : rest[0];
  const callback = [...rest, config?.callback].find((arg): arg is Callback => typeof arg === 'function');
  const outcome = send(() => requestFor(toStatement(given, values, 'query()'), run));
  if (!callback) return outcome;
  callBack(outcome, (result) => callback(null, result), callback);
  return undefined;
}

function requestFor(statement: Statement, run: Run): Request<ClientBase, QueryResult> {
  const { text, values, config } = statement;
  return {
    sql: text,
    statement: run(statement),
    async sendOn(client, isCommit) {
      const result = await client.query({ ...config, text, values });
      if (!isCommit || result.command === 'COMMIT') return result;
      throw new UnexpectedRollbackError(
        'The database answered COMMIT with a rollback, because a statement had failed. Nothing was written.',
      );
    },
    replyTo: (command) => ({ command, rowCount: null, oid: 0, rows: [], fields: [] }),
  };
}

function done(callback?: Callback): Promise<void> | undefined {
  if (!callback) return Promise.resolve();
  process.nextTick(callback);
  return undefined;
}
