import type { Client, ServerStatus, WireConnection } from './driver';
import { PreparedStatements } from './prepared-statements';

export interface MessageFilter {
  /** Sees one of the server's messages before pg does. Returns whether to keep it from pg. */
  intercept(event: string | symbol, message: never): boolean;
}

const interceptors = new WeakMap<Client, ClientInterceptor>();

/**
 * Wraps methods of a client's connection and socket, so that the adapter can write its own messages and see
 * the server's before pg does. It stays for the client's whole life, since adding and removing listeners
 * would cost each transaction more than the rest of its set-up. It passes everything on while other code has
 * the client.
 */
export class ClientInterceptor {
  filter: MessageFilter | undefined;
  /** The transaction status in the server's last ReadyForQuery. */
  status: ServerStatus;
  /** Whether the private members that the adapter needs have been found on the client. */
  isChecked = false;
  readonly statements: PreparedStatements;
  readonly #socket: WireConnection['stream'];
  readonly #write: (bytes: Buffer, ...rest: unknown[]) => boolean;
  /**
   * pg has been seen to write through the socket's method, so its writes and the adapter's are buffered in
   * order.
   */
  #seesWrites = false;
  #state: 'passing' | 'buffering' | 'corked' = 'passing';
  #buffered: Buffer[] = [];
  /** pg has asked for the replies so far with Flush, and has yet to end the exchange with Sync. */
  #lacksSync = false;

  private constructor(client: Client) {
    const wire = client.connection;
    const emit = wire.emit.bind(wire);
    const flush = wire.flush.bind(wire);
    const sync = wire.sync.bind(wire);
    this.#socket = wire.stream;
    this.#write = wire.stream.write.bind(wire.stream);
    this.status = client.getTransactionStatus?.() ?? 'I';
    this.statements = new PreparedStatements(wire);
    // No event of the connection has more than two values.
    wire.emit = (event, message: never, second?: unknown) => {
      if (event === 'readyForQuery') this.status = (message as { status: ServerStatus }).status;
      if (this.filter?.intercept(event, message)) return true;
      const wasHeard = second === undefined ? emit(event, message) : emit(event, message, second);
      // After an error the server skips everything until Sync, which pg never sends for a query with `rows`.
      if (event === 'errorMessage' && this.#lacksSync && this.filter) wire.sync();
      return wasHeard;
    };
    wire.flush = () => {
      this.#lacksSync = true;
      flush();
    };
    wire.sync = () => {
      this.#lacksSync = false;
      sync();
    };
    wire.stream.write = (bytes, ...rest) => {
      this.#seesWrites = true;
      if (this.#state !== 'buffering') return this.#write(bytes, ...rest);
      if (rest.length === 0) return this.#buffered.push(bytes) > 0;
      this.flushBuffer();
      return this.#write(bytes, ...rest);
    };
  }

  static isChecked(client: Client): boolean {
    return interceptors.get(client)?.isChecked === true;
  }

  static on(client: Client): ClientInterceptor {
    let interceptor = interceptors.get(client);
    if (!interceptor) interceptors.set(client, (interceptor = new ClientInterceptor(client)));
    return interceptor;
  }

  /** Holds back what is written until `flushBuffer()`. Returns false if it was doing so already. */
  startBuffering(): boolean {
    if (this.#state !== 'passing') return false;
    // One write of a joined buffer is cheaper than five writes to a corked socket.
    this.#state = this.#seesWrites ? 'buffering' : 'corked';
    if (this.#state === 'corked') this.#socket.cork();
    return true;
  }

  /** Adds a message of the adapter's own. Call `startBuffering()` first. */
  add(bytes: Buffer): void {
    if (this.#state === 'buffering') this.#buffered.push(bytes);
    else if (this.#socket.writable) this.#write(bytes);
  }

  readonly flushBuffer = (): void => {
    const buffered = this.#buffered;
    if (this.#state === 'corked') this.#socket.uncork();
    this.#state = 'passing';
    if (buffered.length === 0) return;
    this.#buffered = [];
    if (this.#socket.writable)
      this.#write(buffered.length === 1 ? (buffered[0] as Buffer) : Buffer.concat(buffered));
  };
}
