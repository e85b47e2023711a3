import type { Client, ServerStatus, Wire } from './driver';
import { PreparedStatements } from './prepared-statements';

export interface Interceptor {
  /** Sees one of the server's messages before pg does. Returns whether to keep it from pg. */
  intercept(event: string | symbol, message: never): boolean;
}

const taps = new WeakMap<Client, Tap>();

/**
 * What the adapter keeps on a client for its whole life, since putting listeners on and off would cost each
 * transaction more than the rest of its set-up. It passes everything on while others have the client.
 */
export class Tap {
  interceptor: Interceptor | undefined;
  /** What ended the last exchange. */
  status: ServerStatus;
  /** Whether the private members that the adapter needs have been found on the client. */
  isChecked = false;
  readonly statements: PreparedStatements;
  readonly #socket: Wire['stream'];
  readonly #write: (bytes: Buffer, ...rest: unknown[]) => boolean;
  /** pg has been seen to write through the socket's method, so what is gathered keeps its order. */
  #seesWrites = false;
  #state: 'passing' | 'gathering' | 'corked' = 'passing';
  #gathered: Buffer[] = [];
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
      if (this.interceptor?.intercept(event, message)) return true;
      const wasHeard = second === undefined ? emit(event, message) : emit(event, message, second);
      // After an error the server skips everything until Sync, which pg never sends for a query with `rows`.
      if (event === 'errorMessage' && this.#lacksSync && this.interceptor) wire.sync();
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
      if (this.#state !== 'gathering') return this.#write(bytes, ...rest);
      if (rest.length === 0) return this.#gathered.push(bytes) > 0;
      this.spill();
      return this.#write(bytes, ...rest);
    };
  }

  static isChecked(client: Client): boolean {
    return taps.get(client)?.isChecked === true;
  }

  static on(client: Client): Tap {
    let tap = taps.get(client);
    if (!tap) taps.set(client, (tap = new Tap(client)));
    return tap;
  }

  /** Holds back what is written until `spill()`. Returns whether it has only now started to. */
  gather(): boolean {
    if (this.#state !== 'passing') return false;
    // One write is cheaper than a corked five.
    this.#state = this.#seesWrites ? 'gathering' : 'corked';
    if (this.#state === 'corked') this.#socket.cork();
    return true;
  }

  /** Adds a message of the adapter's own, after `gather()`. */
  add(bytes: Buffer): void {
    if (this.#state === 'gathering') this.#gathered.push(bytes);
    else if (this.#socket.writable) this.#write(bytes);
  }

  readonly spill = (): void => {
    const gathered = this.#gathered;
    if (this.#state === 'corked') this.#socket.uncork();
    this.#state = 'passing';
    if (gathered.length === 0) return;
    this.#gathered = [];
    if (this.#socket.writable)
      this.#write(gathered.length === 1 ? (gathered[0] as Buffer) : Buffer.concat(gathered));
  };
}
