import type { Client, ServerStatus } from './driver';
import { PreparedStatements } from './prepared-statements';

/** Sees one of the server's messages before pg does. Returns whether to keep it from pg. */
export type Interceptor = (event: string | symbol, message: never) => boolean;

const taps = new WeakMap<Client, Tap>();

/**
 * What the adapter keeps on a client for its whole life, since putting listeners on and off would cost each
 * transaction more than the rest of its set-up. It passes everything on while others have the client.
 */
export class Tap {
  intercept: Interceptor | undefined;
  /** What ended the last exchange. */
  status: ServerStatus;
  readonly statements: PreparedStatements;

  private constructor(client: Client) {
    const wire = client.connection;
    const emit = wire.emit.bind(wire);
    this.status = client.getTransactionStatus?.() ?? 'I';
    this.statements = new PreparedStatements(wire);
    wire.emit = (event, ...values: [never]) => {
      if (event === 'readyForQuery') this.status = (values[0] as { status: ServerStatus }).status;
      return this.intercept?.(event, values[0]) === true || emit(event, ...values);
    };
  }

  static on(client: Client): Tap {
    let tap = taps.get(client);
    if (!tap) taps.set(client, (tap = new Tap(client)));
    return tap;
  }
}
