import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { once } from 'node:events';
import path from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';

export interface Post {
  readonly role: 'relay' | 'consumer';
  readonly database: string;
  readonly broker: string;
  readonly queue: string;
}

/** A process at each post. One that is killed gets a successor. */
export class Crew {
  readonly counts = { published: 0, applied: 0, duplicate: 0, 'relays killed': 0, 'consumers killed': 0 };
  readonly faults: string[] = [];
  readonly #workers: ChildProcessByStdio<Writable, Readable, null>[];
  readonly #atWork = new WeakSet<object>();
  #isStopped = false;

  constructor(readonly posts: readonly Post[]) {
    this.#workers = posts.map((_, index) => this.#hire(index));
  }

  /** Killing one that is still starting would prove nothing, so that one is doomed. */
  kill(index: number): void {
    if (this.#atWork.has(this.#workers[index])) this.#workers[index].kill('SIGKILL');
    else this.doom(index);
  }

  /** Has it die between its next effect and the word that would prevent a redelivery. */
  doom(index: number): void {
    this.#workers[index].stdin.write('\n');
  }

  async stop(): Promise<void> {
    if (this.#isStopped) return;
    this.#isStopped = true;
    const alive = this.#workers.filter(
      ({ exitCode, signalCode }) => exitCode === null && signalCode === null,
    );
    await Promise.all(alive.map((worker) => (worker.kill('SIGKILL'), once(worker, 'close'))));
  }

  #hire(index: number) {
    const post = this.posts[index];
    const worker = spawn(
      process.execPath,
      ['--require', require.resolve('tsx/cjs'), path.join(__dirname, 'worker.ts')],
      {
        env: { ...process.env, SOAK: JSON.stringify(post) },
        stdio: ['pipe', 'pipe', 'inherit'],
      },
    );
    worker.stdin.on('error', () => undefined);
    createInterface(worker.stdout).on('line', (word) => {
      this.#atWork.add(worker);
      this.counts[word as 'applied']++;
    });
    worker.on('exit', (_, signal) => {
      if (this.#isStopped) return;
      if (signal === 'SIGKILL') this.counts[`${post.role}s killed`]++;
      else this.faults.push(`A ${post.role} ended by itself.`);
      this.#workers[index] = this.#hire(index);
    });
    return worker;
  }
}
