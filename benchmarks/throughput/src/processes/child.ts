import { fork } from 'node:child_process';
import { once } from 'node:events';

/** A contender idles while the others have their turns. V8 would take that for a chance to drop its compiled code. */
const STAY_WARM = ['--no-memory-reducer', '--no-flush-bytecode'];

/** A process that runs a script which calls `serve()`. It takes one call at a time. */
export class Child {
  #name;
  #process;
  #exited;
  #onReply;

  constructor(name, script) {
    this.#name = name;
    this.#process = fork(script, { execArgv: STAY_WARM, serialization: 'advanced' });
    this.#process.on('message', (reply) => this.#onReply(reply));
    this.#exited = once(this.#process, 'exit').then(([code, signal]) => {
      this.#onReply?.({ error: new Error(`its process ended with ${signal ?? `code ${code}`}`) });
    });
  }

  async call(method, argument, { timeout = 60_000 } = {}) {
    const { result, error } = await new Promise((resolve) => {
      const timer = setTimeout(resolve, timeout, { error: new Error(`no answer in ${timeout / 1000} s`) });
      this.#onReply = (reply) => {
        clearTimeout(timer);
        resolve(reply);
      };
      this.#process.send({ method, argument }, (error) => error && this.#onReply({ error }));
    });
    if (error) throw new Error(`${this.#name}: ${error.message}`, { cause: error });
    return result;
  }

  stop() {
    this.#process.kill('SIGKILL');
    return this.#exited;
  }
}

/** Answers the parent's calls, and ends with the parent. */
export function serve(methods) {
  process.on('disconnect', () => process.exit());
  process.on('message', async ({ method, argument }) => {
    try {
      process.send({ result: await methods[method](argument) });
    } catch (error) {
      process.send({ error: { message: String(error?.message ?? error), stack: error?.stack } });
    }
  });
}
