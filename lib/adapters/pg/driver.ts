/** The parts of pg that the adapter uses and `@types/pg` leaves out. The specs run at both ends of the peer range. */
import type { EventEmitter } from 'node:events';
import type { Pool, PoolClient, QueryResult } from 'pg';

/** The socket under a client. */
interface Socket {
  readonly writable: boolean;
  readonly bytesRead: number;
  readonly bytesWritten: number;
  readonly readableLength: number;
  write(bytes: Buffer, ...rest: unknown[]): boolean;
  cork(): void;
  uncork(): void;
  destroy(error?: Error): void;
  /** Missing on some streams that a pool can be given. */
  setKeepAlive?(enable: boolean, delay: number): void;
}

/** pg's `Connection`: a socket that emits the protocol's messages. */
export interface WireConnection extends EventEmitter {
  readonly stream: Socket;
  /** The texts of the named statements that the server has. */
  readonly parsedStatements?: Record<string, string | undefined>;
  /** Those that are on their way to it. Missing in older versions. */
  readonly submittedNamedStatements?: Record<string, string | undefined>;
  readonly ssl: unknown;
  readonly sslNegotiation?: string;
  connect(portOrPath: number | string, host?: string): void;
  parse(config: unknown): void;
  bind(config: unknown): void;
  describe(config: unknown): void;
  execute(config: unknown): void;
  close(config: unknown): void;
  flush(): void;
  sync(): void;
  requestSsl(): void;
  cancel(processID: number, secretKey: number): void;
}

export type Callback = (error: Error | null, result: QueryResult) => void;

/** A query object, cursor or stream. pg calls its handlers with the server's messages. */
export interface Submittable {
  readonly text?: string;
  readonly values?: unknown;
  /** pg gives it the client's type parsers, unless it has its own. */
  readonly _result?: { _types?: unknown } | undefined;
  /** The cursor under a query stream. */
  readonly cursor?: Submittable;
  callback?: ((error: Error | null, result: unknown) => void) | undefined;
  emit?: (event: string | symbol, ...values: unknown[]) => boolean;
  /** Returns an error if the submittable refuses to be sent. */
  submit(wire: WireConnection): unknown;
  handleError?(error: unknown, wire?: WireConnection): void;
  handleCommandComplete?(message: { readonly text: string }): void;
  handleReadyForQuery?(): void;
}

export interface Query {
  text: string;
  name?: string | undefined;
  query_timeout?: number | undefined;
  submit: (wire: unknown) => unknown;
  readonly binary?: boolean;
  /** pg gives it the client's type parsers. */
  readonly _result?: { readonly _types?: unknown };
  requiresPreparation?(): boolean;
  handleRowDescription?: (message: never) => void;
  handleDataRow?: (message: never) => void;
  handleCommandComplete?: (message: never) => void;
  handleEmptyQuery?: (wire: never) => void;
}

/** A client's class, which has the class of its queries. */
export interface ClientClass {
  readonly Query?: {
    new (config: unknown, values: unknown, callback: Callback): Query;
    readonly prototype: Query;
  };
}

export type Client = Omit<PoolClient, 'connection' | 'getTransactionStatus' | 'pipeline'> & {
  /** Missing on pg-native's client. */
  readonly connection: WireConnection;
  readonly readyForQuery: boolean;
  /** Missing in older versions. */
  readonly pipeline?: boolean;
  readonly binary?: boolean;
  readonly _connecting?: boolean;
  readonly _sentQueryQueue?: readonly unknown[];
  readonly connectionParameters: { readonly query_timeout?: unknown };
  readonly processID: number;
  readonly secretKey: number;
  getTransactionStatus?(): ServerStatus | null;
};

export type DriverPool = Pool & {
  readonly Client: new (options: unknown) => Client;
  readonly _pendingQueue?: unknown[];
  readonly _clients?: readonly Client[];
};

/** The first member that the adapter needs on a client's connection and does not find. */
export function missingFromWire(wire: WireConnection): string | undefined {
  const lacks = (holder: unknown) => (key: string) =>
    typeof (holder as Record<string, unknown> | undefined)?.[key] !== 'function';
  const method = ['emit', 'flush', 'sync'].find(lacks(wire));
  if (method) return `connection.${method}()`;
  const ofSocket = ['write', 'cork', 'uncork', 'destroy'].find(lacks(wire.stream));
  return ofSocket && `connection.stream.${ofSocket}()`;
}

/** The first member that the adapter needs on a connected client and does not find. */
export function missingFromClient(client: Client): string | undefined {
  if (typeof client.readyForQuery !== 'boolean') return 'readyForQuery';
  if (!client.pipeline) return undefined;
  if (!(client.connectionParameters as unknown)) return 'connectionParameters';
  return Array.isArray(client._sentQueryQueue) ? undefined : '_sentQueryQueue';
}

/** Idle, in a transaction, or in a failed transaction. */
export type ServerStatus = 'I' | 'T' | 'E';

/** Any message of the server. Each kind has some of these fields. */
export interface ServerMessage extends Error {
  readonly text: string;
  readonly code?: string;
  readonly status: ServerStatus;
}

export const SQLSTATE = {
  activeTransaction: '25001',
  readOnlyTransaction: '25006',
  inFailedTransaction: '25P02',
  invalidCursorName: '34000',
  queryCanceled: '57014',
};

/** The SQLSTATE of an error that the server sent. Node's own errors have a `code` too, but no `severity`. */
export function sqlStateOf(error: unknown): string | undefined {
  const { severity, code } = (error ?? {}) as { severity?: unknown; code?: unknown };
  return typeof severity === 'string' && typeof code === 'string' ? code : undefined;
}

/** Connection exceptions and "statement completion unknown", with which a proxy can answer COMMIT. */
const DOUBTFUL_STATES = /^08|^40003$/;

/** Whether `error` is the server's word that a command did not take effect. */
export function isRefusal(error: unknown): error is { readonly severity: string } {
  const state = sqlStateOf(error);
  return state !== undefined && !DOUBTFUL_STATES.test(state);
}
