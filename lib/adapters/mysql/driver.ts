/** The parts of mysql2 that the adapter uses and its types leave out. The specs run at both ends of the peer range. */
import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import type { QueryOptions } from 'mysql2';

export type Callback = (error: unknown, ...values: unknown[]) => void;

/** One request and its reply. It reports to `onResult` if it has one, and by events if not. */
export interface Command extends EventEmitter {
  readonly sql?: string;
  /** Set on a command that executes a prepared statement. */
  readonly statement?: { readonly query: string };
  onResult?: Callback | undefined;
  stream?: (options?: unknown) => Readable;
}

/** One packet of a reply. A long one has come in several parts. */
export interface Packet {
  readonly sequenceId: number;
  readonly numPackets: number;
  isError(): boolean;
  isEOF(): boolean;
  asError(encoding: string): Error & { readonly errno: number };
}

/** The command that sends a text. */
export interface QueryCommand extends Command {
  /** How rows are decoded. It is set when the text is sent. */
  options: object;
  /** How many results have been read to their end, with more to follow. */
  readonly _resultIndex: number;
  /** Sends the request if there is no packet, or else reads that. Returns whether the command is over. */
  execute(packet: Packet | undefined, connection: NativeConnection): boolean;
}

/** A pooled connection in callback style. */
export interface NativeConnection extends EventEmitter {
  readonly constructor: {
    createQuery(sql: string, values: unknown, callback: Callback, config: object): QueryCommand;
  };
  readonly config: {
    readonly clientFlags: number;
    readonly charsetNumber: number;
    readonly typeCast?: unknown;
    readonly queryFormat?: unknown;
    readonly database?: string;
    readonly enableKeepAlive?: boolean;
    readonly keepAliveInitialDelay?: number;
  };
  readonly stream: Socket;
  readonly threadId: number;
  /** The flags of the last reply. Older versions keep none. */
  readonly serverStatus?: number;
  /** `null` once it has left the pool. */
  readonly _pool?: object | null;
  readonly _handshakePacket?: { readonly serverVersion?: string };
  /** The driver is asking which character set the session has changed to. */
  readonly _clientCharsetUnknown?: boolean;
  /** The number that the next packet should have. */
  sequenceId: number;
  write(bytes: Buffer): void;
  escape(value: unknown): string;
  format(sql: string, values: unknown, namedPlaceholders: boolean | undefined): string;
  /** Turns named placeholders into positional ones, in place. */
  _resolveNamedPlaceholders(query: object): void;
  query(
    query: QueryOptions | QueryCommand | string,
    valuesOrCallback?: unknown,
    callback?: Callback,
  ): Command;
  execute(query: QueryOptions | string, valuesOrCallback?: unknown, callback?: Callback): Command;
  prepare(options: unknown, callback?: Callback): Command;
  unprepare(options: QueryOptions): void;
  addCommand(command: Command): Command;
  promise(implementation?: unknown): unknown;
  pause(): void;
  resume(): void;
  release(): void;
  destroy(): void;
  /** Says goodbye to the server, which `end()` does not do on a pooled connection. */
  _realEnd?(): void;
}

/** A pool in callback style. One in promise style has it as `pool`. */
export interface DriverPool {
  readonly config: {
    readonly connectionLimit: number;
    readonly resetOnRelease?: boolean;
    readonly connectionConfig: {
      readonly trace?: boolean;
      readonly compress?: boolean;
      readonly socketPath?: string;
      readonly host: string;
      readonly port: number;
      readonly database?: string;
      readonly user?: string;
    };
  };
  readonly _connectionQueue?: {
    readonly length: number;
    get?(index: number): unknown;
    removeOne?(index: number): unknown;
  };
  getConnection(callback: (error: Error | null, connection?: NativeConnection) => void): void;
}

/** The first private member that the adapter needs on a connection and does not find. */
export function missingFrom(native: NativeConnection): string | undefined {
  const { addCommand, stream, config } = native as Partial<NativeConnection>;
  if (typeof addCommand !== 'function') return 'addCommand()';
  if (typeof stream?.destroy !== 'function') return 'stream';
  return typeof config?.clientFlags === 'number' ? undefined : 'config.clientFlags';
}

const combinesByClass = new WeakMap<object, boolean>();

/** Whether the driver has the private members that a text of several statements is sent and followed with. */
export function hasCombiningMembers(native: NativeConnection): boolean {
  let has = combinesByClass.get(native.constructor);
  if (has === undefined) {
    const statics = native.constructor as Partial<NativeConnection['constructor']>;
    const command = statics.createQuery?.('', [], () => undefined, native.config);
    has = command?._resultIndex === 0 && 'execute' in command;
    combinesByClass.set(native.constructor, has);
  }
  return has && typeof native.write === 'function' && typeof native.sequenceId === 'number';
}

export function isMariaDb({ _handshakePacket }: NativeConnection): boolean {
  return _handshakePacket?.serverVersion?.includes('MariaDB') ?? false;
}

/**
 * Whether one request may hold several statements. mysql2's `multipleStatements` option and the
 * MULTI_STATEMENTS flag both set this bit.
 */
export function allowsMultipleStatements({ config }: NativeConnection): boolean {
  return (config.clientFlags & 0x10000) !== 0;
}

export function isCompressed({ config }: NativeConnection): boolean {
  return (config.clientFlags & 0x20) !== 0;
}

/** Whether the driver encodes texts as UTF-8, by the number of the connection's collation. */
export function sendsUtf8({
  config: { charsetNumber: id },
  _clientCharsetUnknown,
}: NativeConnection): boolean {
  const isUtf8 = (id >= 192 && id <= 247) || (id >= 255 && id <= 309) || [33, 45, 46, 83].includes(id);
  return isUtf8 && !_clientCharsetUnknown;
}

/** Flags of the status in a server's reply. */
export const STATUS = { inTransaction: 1, autocommit: 2, moreResults: 8, cursorExists: 64, lastRowSent: 128 };

export const ERRNO = {
  recordChanged: 1020,
  serverShutdown: 1053,
  noSuchThread: 1094,
  packetTooLarge: 1153,
  incompleteRollback: 1196,
  lockWaitTimeout: 1205,
  deadlock: 1213,
  optionPreventsStatement: 1290,
  xaRolledBack: 1402,
  xaTimedOut: 1613,
  xaDeadlock: 1614,
  readOnlyTransaction: 1792,
  readOnlyMode: 1836,
  connectionKilled: 1927,
  rollbackDuringCommit: 3101,
};

/** The number of an error that the server sent, or 0. Node's own errors have an `errno` too, but no `sqlState`. */
export function errnoOf(error: unknown): number {
  const { errno, sqlState } = (error ?? {}) as { errno?: unknown; sqlState?: unknown };
  return typeof errno === 'number' && typeof sqlState === 'string' ? errno : 0;
}

const COMMIT_REFUSALS = [
  ERRNO.deadlock,
  ERRNO.lockWaitTimeout,
  ERRNO.optionPreventsStatement,
  ERRNO.rollbackDuringCommit,
  ERRNO.xaRolledBack,
  ERRNO.xaTimedOut,
  ERRNO.xaDeadlock,
];

/** Whether the server turned a commit down. After any other error, it may have committed. */
export function isCommitRefusal(error: unknown): boolean {
  return COMMIT_REFUSALS.includes(errnoOf(error));
}
