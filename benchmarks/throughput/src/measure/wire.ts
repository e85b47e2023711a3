import { Child } from '../processes/child.mjs';
import { median } from './statistics.mjs';

const DELAY_MS = 2;

const PINGS = 100;
const COUNTS = 3;

/** The delaying proxy in front of a database, and what can be measured with it. */
export class Wire {
  #proxy = new Child('The proxy', new URL('../processes/proxy.mjs', import.meta.url));
  #serverUrl;
  url;

  /** `serverUrl` may be several, with spaces between. */
  async listen(serverUrl) {
    const urls = serverUrl.split(' ').map((each) => new URL(each));
    for (const url of urls) {
      url.port = await this.#proxy.call('listen', {
        serverPort: Number(url.port),
        delayMs: DELAY_MS,
        namesItself: url.protocol === 'mongodb:',
      });
    }
    this.#serverUrl = serverUrl;
    this.url = urls.join(' ');
  }

  /** The median leaves out a driver's heartbeat. */
  async countRoundTrips(transaction) {
    const counts = [];
    while (counts.length < COUNTS) {
      const before = await this.#proxy.call('roundTrips');
      await transaction();
      counts.push((await this.#proxy.call('roundTrips')) - before);
    }
    return median(counts);
  }

  /** What the proxy adds to a round trip when idle, and how long it has held data on average, load included. */
  async measureDelay(database) {
    const meanHoldMs = await this.#proxy.call('meanHoldMs');
    const addedMs = (await pingMs(database, this.url)) - (await pingMs(database, this.#serverUrl));
    return { nominalMs: DELAY_MS, addedMs, meanHoldMs };
  }

  stop() {
    return this.#proxy.stop();
  }
}

async function pingMs(database, url) {
  const connection = await database.connect(url);
  const times = [];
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
