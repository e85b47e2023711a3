import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { Client } from 'pg';

export interface Database {
  /** Connections made with it work in an empty schema of their own. */
  readonly url: string;
  /** The schema's name, which is also the connections' `application_name`. */
  readonly schema: string;
  stop(): Promise<void>;
}

/** An empty schema on a throwaway server, or on the one that `DATABASE_URL` names. */
export async function startDatabase(): Promise<Database> {
  const given = process.env.DATABASE_URL;
  if (given && !URL.canParse(given))
    throw new Error('DATABASE_URL is not a URL such as postgres://user@host/db.');
  const server = given ? { url: given, stop: () => Promise.resolve() } : await startServer();
  const schema = `rxtx_${randomBytes(6).toString('hex')}`;
  await execute(server.url, `create schema ${schema}`);

  const url = new URL(server.url);
  url.searchParams.set('options', `${url.searchParams.get('options') ?? ''} -c search_path=${schema}`.trim());
  url.searchParams.set('application_name', schema);
  return {
    url: url.href,
    schema,
    stop: () => execute(server.url, `drop schema ${schema} cascade`).finally(server.stop),
  };
}

async function startServer(): Promise<{ url: string; stop: () => Promise<void> }> {
  // Detached, so that Ctrl-C reaches this process alone and the keeper lives to clean up.
  const keeper = spawn(process.execPath, [path.join(__dirname, 'keeper.mjs')], {
    detached: true,
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const exited = once(keeper, 'exit');
  const stop = async (): Promise<void> => {
    keeper.stdin.end();
    await exited;
  };
  for await (const url of createInterface(keeper.stdout)) return { url, stop };
  throw new Error('PostgreSQL did not start. Its output is above.');
}

async function execute(connectionString: string, sql: string): Promise<void> {
  const client = new Client({ connectionString });
  await client.connect();
  await client.query(sql).finally(() => client.end());
}
