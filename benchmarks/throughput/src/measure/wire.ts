import type { Database } from '../databases/database.js';
import { Child } from '../processes/child.js';
import type { ProxyMethods } from '../processes/proxy.js';
import { median } from './statistics.js';

export interface Delay {
  readonly nominalMs: number;
  readonly addedMs: number;
  readonly meanHoldMs: number;
}

const DELAY_MS = 2;

const PINGS = 100;
const COUNTS = 3;

/** The delaying proxy in front of a database, and what can be measured with it. */
export class Wire {
  readonly #proxy = new Child<ProxyMethods>('The proxy', new URL('../processes/proxy.js', import.meta.url));
  #serverUrl = '';
  /** Where the proxy listens, once `listen()` has finished. */
  url = '';

  /** `serverUrl` may be several, with spaces between. */
  async listen(serverUrl: string): Promise<void> {
    const urls = serverUrl.split(' ').map((each) => new URL(each));
    for (const url of urls) {
      const port = await this.#proxy.call('listen', {
        serverPort: Number(url.port),
        delayMs: DELAY_MS,
        namesItself: url.protocol === 'mongodb:',
      });
      url.port = String(port);
    }
    this.#serverUrl = serverUrl;
    this.url = urls.join(' ');
  }

  /** The median leaves out a driver's heartbeat. */
  async countRoundTrips(transaction: () => Promise<unknown>): Promise<number> {
    const counts: number[] = [];
    while (counts.length < COUNTS) {
      const before = await this.#proxy.call('roundTrips');
      await transaction();
      counts.push((await this.#proxy.call('roundTrips')) - before);
    }
    return median(counts);
  }

  /** What the proxy adds to a round trip when idle, and how long it has held data on average, load included. */
  async measureDelay(database: Database): Promise<Delay> {
    const meanHoldMs = await this.#proxy.call('meanHoldMs');
    const addedMs = (await pingMs(database, this.url)) - (await pingMs(database, this.#serverUrl));
    return { nominalMs: DELAY_MS, addedMs, meanHoldMs };
  }

  stop(): Promise<void> {
    return this.#proxy.stop();
  }
}

async function pingMs(database: Database, url: string): Promise<number> {
  const connection = await database.connect(url);
  const times: number[] = [];
  try {
    while (times.length < PINGS) {
      const start = performance.now();
      await connection.ping();
      times.push(performance.now() - start);
    }
  } finally {
    await connection.close();
  }
  return median(times);
}
