/** The parts of pg that the adapter uses and `@types/pg` leaves out. The specs run at both ends of the peer range. */
import type { EventEmitter } from 'node:events';
import type { Pool, PoolClient, QueryResult, Submittable } from 'pg';

/** pg's `Connection`: a socket that emits the protocol's messages. */
export interface Wire extends EventEmitter {
  readonly stream: { destroy(): void };
  /** The texts of the named statements that the server has. */
  readonly parsedStatements: Record<string, string | undefined>;
  readonly ssl: unknown;
  readonly sslNegotiation?: string;
  connect(portOrPath: number | string, host?: string): void;
  _send(bytes: Buffer): boolean;
  flush(): void;
  requestSsl(): void;
  cancel(processID: number, secretKey: number): void;
}

export type Callback = (error: Error | null, result: QueryResult) => void;

/** A client's class, which has the class of its queries. */
export interface ClientClass {
  readonly Query: new (text: string, values: unknown, callback: Callback) => Submittable & { name?: string };
}

export type Client = Omit<PoolClient, 'connection' | 'getTransactionStatus' | 'pipeline'> & {
  /** Missing on pg-native's client. */
  readonly connection: Wire;
  readonly readyForQuery: boolean;
  /** Missing in older versions. */
  readonly pipeline?: boolean;
  readonly _sentQueryQueue?: readonly unknown[];
  readonly connectionParameters: { readonly query_timeout?: unknown };
  readonly processID: number;
  readonly secretKey: number;
  getTransactionStatus?(): ServerStatus | null;
};

export type DriverPool = Pool & {
  readonly Client: new (options: unknown) => Client;
  readonly _pendingQueue?: unknown[];
};

/** Idle, in a transaction, or in a failed transaction. */
export type ServerStatus = 'I' | 'T' | 'E';

/** The SQLSTATE of an error that the server sent. Node's own errors have a `code` too, but no `severity`. */
export function sqlStateOf(error: unknown): string | undefined {
  const { severity, code } = (error ?? {}) as { severity?: unknown; code?: unknown };
  return typeof severity === 'string' && typeof code === 'string' ? code : undefined;
}
