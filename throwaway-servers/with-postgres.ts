/**
 * Runs a command with `DATABASE_URL` and `DATABASE_SCHEMA` naming a throwaway schema, which is dropped when the command
 * ends. Its arguments are a file of SQL to fill the schema with, and the command.
 */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { Client } from 'pg';
import { startPostgres } from './postgres';

async function main([file, command, ...args]: string[]): Promise<number> {
  if (!file || !command) throw new Error('Usage: with-postgres.ts schema.sql command [arguments]');
  const sql = readFileSync(file, 'utf8');
  const database = await startPostgres();
  try {
    const client = new Client({ connectionString: database.url });
    await client.connect();
    await client.query(sql).finally(() => client.end());

    const env = { ...process.env, DATABASE_URL: database.url, DATABASE_SCHEMA: database.schema };
    const child = spawn(command, args, { env, stdio: 'inherit' });
    // The database must outlive the command's own shutdown.
    for (const signal of ['SIGINT', 'SIGTERM'] as const) process.on(signal, () => child.kill(signal));
    const [code] = await once(child, 'exit');
    return code ?? 1;
  } finally {
    await database.stop();
  }
}

main(process.argv.slice(2)).then(
  (code) => (process.exitCode = code),
  (error: unknown) => {
    console.error(error instanceof Error ? error.message : error);
    process.exitCode = 1;
  },
);
