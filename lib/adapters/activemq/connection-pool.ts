import { setTimeout as sleep } from 'node:timers/promises';
import { noop } from 'rxjs';
import { backoff } from '../../core/timing/backoff';
import { BrokerConnectionError } from './activemq-errors';
import type { Settings } from './activemq-options';
import { BrokerConnection } from './broker-connection';

const FIRST_PAUSE = 50;
const LONGEST_PAUSE = 1_000;

export function adapterClosed(): Error {
  return new BrokerConnectionError('The ActiveMqAdapter is closed.', { isPermanent: true });
}

/**
 * The connections for transactions that acknowledge nothing. They are shared and not lent, so nobody waits while one
 * is open. There are several because the broker syncs its journal for one commit at a time on each.
 */
export class ConnectionPool {
  readonly #settings: Settings;
  #connections: BrokerConnection[] = [];
  #opening: Promise<BrokerConnection> | undefined;
  #failures = 0;
  /** The earliest time for the next try, by `performance.now()`. */
  #notBefore = 0;
  #isClosed = false;

  constructor(settings: Settings) {
    this.#settings = settings;
  }

  /** The connection with the fewest users. If none is open, all callers share one try at opening one. */
  take(): BrokerConnection | Promise<BrokerConnection> {
    if (this.#isClosed) throw adapterClosed();
    this.#connections = this.#connections.filter(({ failure }) => !failure);
    let best = this.#connections[0];
    if (!best) return this.#grow();
    for (const connection of this.#connections)
      if (connection.users.size < best.users.size) best = connection;
    const mayGrow =
      this.#connections.length < this.#settings.poolSize && performance.now() >= this.#notBefore;
    // The caller does not depend on this one, so its failure only delays the next try.
    if (best.users.size > 0 && mayGrow) this.#grow().catch(noop);
    return best;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#opening?.catch(noop);
    await Promise.all(this.#connections.splice(0).map((connection) => connection.close()));
  }

  #grow(): Promise<BrokerConnection> {
    return (this.#opening ??= this.#open().finally(() => (this.#opening = undefined)));
  }

  async #open(): Promise<BrokerConnection> {
    const pause = this.#notBefore - performance.now();
    if (pause > 0) await sleep(pause);
    try {
      const connection = await BrokerConnection.open(this.#settings);
      connection.unref();
      this.#connections.push(connection);
      this.#failures = 0;
      return connection;
    } catch (error) {
      this.#notBefore = performance.now() + backoff(++this.#failures, FIRST_PAUSE, LONGEST_PAUSE);
      throw error;
    }
  }
}
