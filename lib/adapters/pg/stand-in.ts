import { EventEmitter } from 'node:events';
import type { ClientBase, Pool } from 'pg';
import { noop } from 'rxjs';
import type { AdapterProfile } from '../stand-in/request';
import { sendOnPool, standInFor } from '../stand-in/stand-in-pool';
import { VirtualConnection } from '../stand-in/virtual-connection';
import type { DriverCallback } from '../sql/driver-callback';
import type { Client, ServerStatus } from './driver';
import { PG_GRAMMAR } from './grammar';
import { savepointRules } from './savepoint-rules';
import { type QueryTarget, type StandInSettings, query, queryOnPool } from './stand-in-query';

type Parser = (value: never) => unknown;

/** Makes `db.pool`: the user's pool, with its statements going through the adapter. */
export function pgStandIn(settings: StandInSettings): Pool {
  const { pool, adapter } = settings;
  let offlineClient: Client | undefined;
  const getOfflineClient = (): Client => (offlineClient ??= new pool.Client(pool.options));
  const profile: AdapterProfile<ClientBase> = {
    adapter,
    family: 'postgresql',
    address() {
      const { host, port, database, user } = getOfflineClient();
      return { host, port, database, user };
    },
    grammar: PG_GRAMMAR,
    events: ['notification', 'notice'],
    savepointRules,
  };
  const target: QueryTarget = { settings, send: (createRequest) => sendOnPool(profile, createRequest) };
  return standInFor(pool, profile, {
    query: (...args: unknown[]) => queryOnPool(target, args),
    connect(callback?: DriverCallback): Promise<StandInClient> | undefined {
      const client = new StandInClient(settings, profile, getOfflineClient);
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
  /** Gives a client that never connects, for what needs no server. */
  readonly #offlineClient: () => Client;
  readonly #target: QueryTarget;
  #parsers: Map<string, Parser> | undefined;

  constructor(settings: StandInSettings, profile: AdapterProfile<ClientBase>, offlineClient: () => Client) {
    super();
    this.#connection = new VirtualConnection(profile, this);
    this.#offlineClient = offlineClient;
    this.#target = {
      settings,
      send: (createRequest) => this.#connection.send(createRequest),
      onNotice: () =>
        this.listenerCount('notice') > 0 ? (notice) => this.emit('notice', notice) : undefined,
      typesOn: () => this.#parsers && ((client) => ({ getTypeParser: this.#parserOn.bind(this, client) })),
    };
  }

  get host(): string {
    return this.#offlineClient().host;
  }

  get port(): number {
    return this.#offlineClient().port;
  }

  get user(): string | undefined {
    return this.#offlineClient().user;
  }

  get database(): string | undefined {
    return this.#offlineClient().database;
  }

  get connectionParameters(): unknown {
    return this.#offlineClient().connectionParameters;
  }

  /** A stand-in client has no socket that could keep the process alive. */
  readonly ref = noop;
  readonly unref = noop;

  query(...args: unknown[]): unknown {
    return query(this.#target, args);
  }

  readonly release = (error?: unknown): void => this.#connection.release(Boolean(error));

  end(callback?: DriverCallback): Promise<void> | undefined {
    this.release(true);
    return done(callback);
  }

  /** The parser applies to this client's statements, whichever real connection they get. */
  setTypeParser(oid: number, format: string | Parser, parser?: Parser): void {
    const isText = typeof format === 'function';
    (this.#parsers ??= new Map()).set(`${oid} ${isText ? 'text' : format}`, isText ? format : parser);
  }

  getTypeParser(oid: number, format?: 'text' | 'binary'): Parser {
    return this.#parserOn(this.#offlineClient(), oid, format);
  }

  /** The status of the transaction in which the next statement would run. */
  getTransactionStatus(): ServerStatus {
    const pinned = this.#connection.pinned as Client | undefined;
    const status = pinned?.getTransactionStatus?.() ?? 'I';
    return status === 'I'
      ? ({ none: 'I', open: 'T', failed: 'E' } as const)[this.#connection.status]
      : status;
  }

  escapeIdentifier(text: string): string {
    return this.#offlineClient().escapeIdentifier(text);
  }

  escapeLiteral(text: string): string {
    return this.#offlineClient().escapeLiteral(text);
  }

  #parserOn(
    client: { getTypeParser(oid: number, format?: 'text' | 'binary'): unknown },
    oid: number,
    format?: 'text' | 'binary',
  ): Parser {
    return this.#parsers?.get(`${oid} ${format ?? 'text'}`) ?? (client.getTypeParser(oid, format) as Parser);
  }
}

function done(callback?: DriverCallback): Promise<void> | undefined {
  if (!callback) return Promise.resolve();
  process.nextTick(callback);
  return undefined;
}
