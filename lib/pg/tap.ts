import type { Client, ServerStatus } from './driver';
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
  readonly statements: PreparedStatements;
  readonly #send: (bytes: Buffer) => boolean;
  #gathered: Buffer[] | undefined;

  private constructor(client: Client) {
    const wire = client.connection;
    const emit = wire.emit.bind(wire);
    const flush = wire.flush.bind(wire);
    this.#send = wire._send.bind(wire);
    this.status = client.getTransactionStatus?.() ?? 'I';
    this.statements = new PreparedStatements(wire);
    // No event of the connection has more than two values.
    wire.emit = (event, message: never, second?: unknown) => {
      if (event === 'readyForQuery') this.status = (message as { status: ServerStatus }).status;
      if (this.interceptor?.intercept(event, message)) return true;
      return second === undefined ? emit(event, message) : emit(event, message, second);
    };
    wire._send = (bytes) => (this.#gathered ? this.#gathered.push(bytes) > 0 : this.#send(bytes));
    // The one message that pg writes to the socket directly.
    wire.flush = () => {
      this.spill();
      flush();
    };
  }

  static on(client: Client): Tap {
    let tap = taps.get(client);
    if (!tap) taps.set(client, (tap = new Tap(client)));
    return tap;
  }

  /** Holds what is sent back until `spill()`, and gives the list of it. One write is cheaper than a corked five. */
  gather(): Buffer[] {
    return (this.#gathered ??= []);
  }

  readonly spill = (): void => {
    const gathered = this.#gathered ?? [];
    this.#gathered = undefined;
    if (gathered.length > 0)
      this.#send(gathered.length === 1 ? (gathered[0] as Buffer) : Buffer.concat(gathered));
  };
}
