import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import path from 'node:path';
import { createInterface } from 'node:readline';

export interface Server {
  readonly url: string;
  /** Crashes the server and starts it again. Absent on a server that is not ours. */
  readonly restart?: (() => Promise<unknown>) | undefined;
  stop(): Promise<void>;
}

export interface OwnServer extends Server {
  restart(): Promise<unknown>;
  /** Has the server carry out one of the orders that its recipe lists. Give one at a time. */
  order(line: string): Promise<unknown>;
}

export interface Database extends Server {
  /** The empty schema or database that connections made with `url` work in. */
  readonly schema: string;
}

/** The server that an environment variable names, if it is set. */
export function givenServer(variable: string, example: string): Server | undefined {
  const url = process.env[variable];
  if (!url) return undefined;
  if (!/^[a-z+]+:\/\/./.test(url)) throw new Error(`${variable} is not a URL such as ${example}.`);
  return { url, stop: () => Promise.resolve() };
}

/** A server's binary, which may be in a folder that is on root's path alone. */
export function findBinary(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(path.delimiter), '/usr/sbin', '/usr/libexec'];
  return folders.map((folder) => path.resolve(folder, name)).find((file) => existsSync(file));
}

export async function startServer(recipe: string, settings: readonly string[]): Promise<OwnServer> {
  // Detached, so that Ctrl-C reaches this process alone and the keeper lives to clean up.
  const keeper = spawn(process.execPath, [path.join(__dirname, 'keeper.mjs'), recipe, ...settings], {
    detached: true,
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const exited = once(keeper, 'exit');
  const lines = createInterface(keeper.stdout)[Symbol.asyncIterator]();
  const ready = async (): Promise<string> => {
    const { done, value } = await lines.next();
    if (done) throw new Error(`The ${recipe} server did not start. Its output is above.`);
    return value;
  };
  return {
    url: await ready(),
    restart: () => (keeper.stdin.write('\n'), ready()),
    order: (line) => (keeper.stdin.write(`${line}\n`), ready()),
    stop: async () => {
      keeper.stdin.end();
      await exited;
    },
  };
}

export const freshSchemaName = (): string => `rxtx_${randomBytes(6).toString('hex')}`;
