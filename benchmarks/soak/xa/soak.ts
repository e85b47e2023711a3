import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { lastValueFrom, merge, type Subscription } from 'rxjs';
import { type RecoveryReport, XaAdapter } from 'rxjs-transactional/xa';
import type { Database } from '../../../throwaway-servers/server';
import { BANKS } from '../banks';
import { ACCOUNTS } from '../plan';
import { until } from '../until';
import { audit, type Banks, countPrepared, createTables } from './audit';
import type { CoordinatorSettings } from './coordinator';

const KEYS = ['postgresql', 'mysql'] as const;
const IDS_PER_LIFE = 100_000;
const LONGEST_LIFE = 150;
const PAUSE_EVERY = 10;
const RESTART_EVERY = 20;

export const xaIsMissing: string | undefined = BANKS.postgresql.isMissing ?? BANKS.mysql.isMissing;

interface Settings {
  readonly kills: number;
  readonly seed: string;
}

/** Kills one coordinating process after another, with the log on each database in turn, while two recoverers run. */
export async function soakXa(settings: Settings) {
  const [postgresql, mysql] = await Promise.all(KEYS.map((key) => BANKS[key].start()));
  const databases = { postgresql, mysql };
  const open = (): Banks => ({
    postgresql: BANKS.postgresql.open(postgresql.url, postgresql.schema, 2),
    mysql: BANKS.mysql.open(mysql.url, mysql.schema, 2),
  });
  const recoverers = [open(), open()];
  try {
    for (const key of KEYS) await createTables(recoverers[0][key]);
    return await new Soak(databases, recoverers).run(settings);
  } finally {
    await Promise.all(recoverers.flatMap((banks) => KEYS.map((key) => banks[key].close())));
    await Promise.all([postgresql.stop(), mysql.stop()]);
  }
}

class Soak {
  readonly #counts = { kills: 0, pauses: 0, restarts: 0, 'recovery committed': 0, 'recovery rolled back': 0 };
  readonly #verdicts = new Map<number, string>();
  readonly #faults: string[] = [];
  readonly #name: string;

  constructor(
    readonly databases: Record<keyof Banks, Database>,
    readonly recoverers: readonly Banks[],
  ) {
    this.#name = databases.postgresql.schema;
  }

  async run({ kills, seed }: Settings) {
    const started = performance.now();
    const [witness] = this.recoverers;
    for (const [half, log] of KEYS.entries()) {
      const adapters = this.recoverers.map(
        ({ postgresql, mysql }) =>
          new XaAdapter({
            name: this.#name,
            resources: { postgresql: postgresql.adapter, mysql: mysql.adapter },
            log,
            recoverAfter: 50,
          }),
      );
      await lastValueFrom(adapters[0].setup());
      const recovery = this.#keepRecovering(adapters);
      try {
        while (this.#counts.kills < (kills * (half + 1)) / 2) await this.#liveAndDie(log, seed);
        await until(
          'the log is pruned',
          async () =>
            (await witness[log].look('select id from rxtx_decision where kept_at is null')).length === 0,
        );
      } finally {
        recovery.unsubscribe();
      }
    }

    // A server can hide a prepared branch until it restarts.
    await Promise.all(KEYS.map((key) => this.databases[key].restart?.()));
    await this.#untilNothingIsPrepared();
    const { faults, stored } = await audit(witness, this.#verdicts);
    const told = (verdict: string): number =>
      [...this.#verdicts.values()].filter((each) => each === verdict).length;
    if (this.#counts['recovery committed'] === 0 || this.#counts['recovery rolled back'] === 0)
      faults.push('No kill left a branch to commit, or none left one to roll back.');
    const figures = {
      'transfers stored': stored,
      acknowledged: told('acknowledged'),
      refused: told('refused'),
      unknown: told('unknown'),
      ...this.#counts,
      seconds: (performance.now() - started) / 1000,
    };
    return { figures, faults: [...this.#faults, ...faults] };
  }

  #keepRecovering(adapters: readonly XaAdapter[]): Subscription {
    const passes = adapters.map((xa) => xa.keepRecovering({ interval: 20, onError: () => undefined }));
    return merge(...passes).subscribe(({ committed, rolledBack, heuristic }: RecoveryReport) => {
      this.#counts['recovery committed'] += committed.length;
      this.#counts['recovery rolled back'] += rolledBack.length;
      this.#faults.push(...heuristic.map(({ message }) => message));
    });
  }

  /** The seed fixes how long a process lives after its first transfer. What it is doing then is up to the machine. */
  async #liveAndDie(log: keyof Banks, seed: string): Promise<void> {
    const life = ++this.#counts.kills;
    const digest = createHash('sha256').update(`${seed}/${life}`).digest();
    const urls = { postgresql: this.databases.postgresql.url, mysql: this.databases.mysql.url };
    const SOAK = JSON.stringify({
      urls,
      name: this.#name,
      log,
      firstId: life * IDS_PER_LIFE,
      accounts: ACCOUNTS,
    } satisfies CoordinatorSettings);
    const child = spawn(
      process.execPath,
      ['--require', require.resolve('tsx/cjs'), path.join(__dirname, 'coordinator.ts')],
      {
        env: { ...process.env, SOAK },
        stdio: ['pipe', 'pipe', 'inherit'],
      },
    );
    const closed = once(child, 'close');
    let acknowledged = 0;
    createInterface(child.stdout).on('line', (line) => {
      const [id, verdict] = line.split(' ');
      this.#verdicts.set(Number(id), verdict);
      if (verdict === 'acknowledged') acknowledged++;
    });
    const liveOn = async (draw: number): Promise<void> => {
      const before = acknowledged;
      await until('a transfer is acknowledged', async () => acknowledged > before);
      await sleep((digest[draw] / 256) * LONGEST_LIFE);
    };

    try {
      await liveOn(0);
      if (life % PAUSE_EVERY === 3) {
        this.#counts.pauses++;
        child.kill('SIGSTOP');
        await this.#untilNothingIsPrepared();
        child.kill('SIGCONT');
        await liveOn(1);
      }
      const { restart } = this.databases[KEYS[digest[2] % 2]];
      if (life % RESTART_EVERY === 7 && restart) {
        this.#counts.restarts++;
        await restart();
        await liveOn(3);
      }
    } finally {
      child.kill('SIGKILL');
    }
    if ((await closed)[1] !== 'SIGKILL') this.#faults.push('A coordinator ended by itself.');
    await this.#untilNothingIsPrepared();
  }

  #untilNothingIsPrepared(): Promise<void> {
    return until(
      'no branch is prepared',
      async () => (await countPrepared(this.recoverers[0], this.#name)) === 0,
    );
  }
}
