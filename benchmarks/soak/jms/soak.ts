import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { Pool } from 'pg';
import { lastValueFrom } from 'rxjs';
import { ActiveMqAdapter } from 'rxjs-transactional/activemq';
import { PgAdapter } from 'rxjs-transactional/pg';
import { XaAdapter } from 'rxjs-transactional/xa';
import { type ActiveMqBroker, activemqIsMissing, startActivemq } from '../../../throwaway-servers/activemq';
import { startJavaClient } from '../../../throwaway-servers/java-client';
import { postgresIsMissing, startPostgres } from '../../../throwaway-servers/postgres';
import { until } from '../until';
import { audit, type Witnesses } from './audit';

const BACKLOG = 600;
const LONGEST_LIFE = 250;
/** The broker takes one kill in five: it dies in every fourth life of the service. */
const BROKER_EVERY = 4;

export const jmsIsMissing: string | undefined = postgresIsMissing ?? activemqIsMissing;

interface Settings {
  readonly kills: number;
  readonly seed: string;
}

/** Kills one service after another, and the broker under some, while orders become rows and replies. */
export async function soakJms(settings: Settings) {
  const [database, broker] = await Promise.all([startPostgres(), startActivemq()]);
  const pool = new Pool({ connectionString: database.url });
  const java = startJavaClient(broker.url);
  try {
    // It has no key, so that an order that is booked twice shows.
    await pool.query('create table booked (id int not null)');
    const resources = { db: new PgAdapter(pool), mq: new ActiveMqAdapter({ url: broker.url }) };
    await lastValueFrom(new XaAdapter({ name: 'soak', resources, log: 'db' }).setup());
    await resources.mq.close();
    return await new Soak(database.url, broker, { pool, java }).run(settings);
  } finally {
    await Promise.all([pool.end(), java.stop()]);
    await Promise.all([database.stop(), broker.stop()]);
  }
}

class Soak {
  readonly #kills = { service: 0, broker: 0 };
  readonly #recovered = {
    'recovery committed': new Set<string>(),
    'recovery rolled back': new Set<string>(),
  };
  readonly #handled: number[] = [];
  readonly #faults: string[] = [];
  #sent = 0;

  constructor(
    readonly databaseUrl: string,
    readonly broker: ActiveMqBroker,
    readonly witnesses: Witnesses,
  ) {}

  async run({ kills, seed }: Settings) {
    const started = performance.now();
    while (this.#kills.service + this.#kills.broker < kills) await this.#liveAndDie(seed);
    await this.#finish().catch((error: Error) => this.#faults.push(error.message));
    // The audit is of what the broker has on disk, where an acknowledgement that it lost would bring an order back.
    await this.broker.restart();
    const { figures, faults } = await audit(this.witnesses, this.#sent, this.#handled);
    const recovered = Object.entries(this.#recovered).map(([name, { size }]) => [name, size] as const);
    if (recovered.every(([, size]) => size === 0)) faults.push('No kill left a branch to recover.');
    return {
      figures: {
        ...figures,
        emitted: this.#handled.length,
        'kills of the service': this.#kills.service,
        'kills of the broker': this.#kills.broker,
        ...Object.fromEntries(recovered),
        seconds: (performance.now() - started) / 1000,
      },
      faults: [...this.#faults, ...faults],
    };
  }

  /** The seed fixes how long after a commit each kill comes. What is under way then is up to the machine. */
  async #liveAndDie(seed: string): Promise<void> {
    const life = ++this.#kills.service;
    const digest = createHash('sha256').update(`${seed}/${life}`).digest();
    const liveOn = async (draw: number): Promise<void> => {
      await this.#topUp();
      const before = this.#handled.length;
      await until('an order is handled', async () => this.#handled.length > before);
      await sleep((digest[draw] / 256) * LONGEST_LIFE);
    };
    let restarted: Promise<unknown> | undefined;
    await this.#withService(async () => {
      await liveOn(0);
      if (life % BROKER_EVERY !== 0) return;
      restarted = this.broker.restart();
      // In turn, the service dies with the broker, or has to find its way back to it.
      if (++this.#kills.broker % 2 === 0) return;
      await restarted;
      await liveOn(1);
    });
    await restarted;
  }

  async #withService(meanwhile: () => Promise<void>, ...flags: string[]): Promise<void> {
    const args = ['--require', require.resolve('tsx/cjs'), path.join(__dirname, 'service.ts'), ...flags];
    const env = { ...process.env, SOAK_DATABASE: this.databaseUrl, SOAK_BROKER: this.broker.url };
    const child = spawn(process.execPath, args, { env, stdio: ['pipe', 'pipe', 'inherit'] });
    const closed = once(child, 'close');
    createInterface(child.stdout).on('line', (line) => {
      const [event, detail] = line.split('\t');
      if (event === 'handled') this.#handled.push(Number(detail));
      else if (event === 'recovery committed' || event === 'recovery rolled back')
        this.#recovered[event].add(detail);
      else this.#faults.push(detail);
    });
    await meanwhile().finally(() => child.kill('SIGKILL'));
    if ((await closed)[1] !== 'SIGKILL') this.#faults.push('A service ended by itself.');
  }

  /** Never runs while the broker is down, so it is certain which orders exist. */
  async #topUp(): Promise<void> {
    const length = BACKLOG - (this.#sent - (await this.#booked()));
    const orders = Array.from({ length }, () => String(++this.#sent));
    await this.witnesses.java.send('orders', orders);
  }

  async #finish(): Promise<void> {
    const { pool, java } = this.witnesses;
    const untilRecovered = async (): Promise<void> => {
      await until('no branch is prepared', async () => (await java.prepared()).length === 0);
      await until('the log is pruned', async () => (await pool.query('table rxtx_decision')).rowCount === 0);
    };
    await this.#withService(untilRecovered, '--recover-only');
    // ActiveMQ 5.17.2 counts an acknowledgement twice if it was prepared at a restart, and then holds back as many of
    // the queue's last messages. This is the remedy that docs/assurance.md gives.
    await this.broker.rebuildIndex();
    await this.#withService(async () => {
      for (let booked = 0; booked < this.#sent; booked = await this.#booked()) {
        await until('another order is booked', async () => (await this.#booked()) > booked);
        await sleep(100);
      }
      await untilRecovered();
    });
  }

  async #booked(): Promise<number> {
    return Number((await this.witnesses.pool.query('select count(distinct id) from booked')).rows[0].count);
  }
}
