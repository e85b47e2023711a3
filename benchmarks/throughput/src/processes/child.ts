import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';

/** A contender idles while the others have their turns. V8 would take that for a chance to drop its compiled code. */
const STAY_WARM = ['--no-memory-reducer', '--no-flush-bytecode'];

/** What a script serves. Each method takes at most one argument. */
type Methods = Record<string, (argument: never) => unknown>;

interface Call {
  readonly method: string;
  readonly argument: unknown;
}

interface Reply {
  readonly result?: unknown;
  readonly error?: Pick<Error, 'message' | 'stack'>;
}

/** A process that runs a script which calls `serve()`. It takes one call at a time. */
export class Child<Served extends Methods> {
  readonly #name: string;
  readonly #process: ChildProcess;
  readonly #exited: Promise<void>;
  #onReply?: (reply: Reply) => void;

  constructor(name: string, script: URL) {
    this.#name = name;
    this.#process = fork(script, { execArgv: STAY_WARM, serialization: 'advanced' });
    this.#process.on('message', (reply: Reply) => this.#onReply?.(reply));
    this.#exited = once(this.#process, 'exit').then(([code, signal]) => {
      this.#onReply?.({ error: new Error(`its process ended with ${signal ?? `code ${code}`}`) });
    });
  }

  async call<Name extends keyof Served & string>(
    method: Name,
    argument?: Parameters<Served[Name]>[0],
    { timeout = 60_000 } = {},
  ): Promise<Awaited<ReturnType<Served[Name]>>> {
    const { result, error } = await new Promise<Reply>((resolve) => {
      const timer = setTimeout(resolve, timeout, { error: new Error(`no answer in ${timeout / 1000} s`) });
      this.#onReply = (reply) => {
        clearTimeout(timer);
        resolve(reply);
      };
      this.#process.send({ method, argument }, (error) => error && this.#onReply?.({ error }));
    });
    if (error) throw new Error(`${this.#name}: ${error.message}`, { cause: error });
    return result as Awaited<ReturnType<Served[Name]>>;
  }

  stop(): Promise<void> {
    this.#process.kill('SIGKILL');
    return this.#exited;
  }
}

/** Answers the parent's calls, and ends with the parent. */
export function serve(methods: Methods): void {
  process.on('disconnect', () => process.exit());
  process.on('message', async ({ method, argument }: Call) => {
    try {
      process.send!({ result: await methods[method](argument as never) });
    } catch (thrown) {
      const error = thrown as Partial<Error> | undefined;
      process.send!({ error: { message: String(error?.message ?? error), stack: error?.stack } });
    }
  });
}
