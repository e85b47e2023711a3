import { Pool } from 'pg';
import { startPostgres } from '../../throwaway-servers/postgres';
import { SCHEMA } from './ledger';

export interface Service {
  readonly url: string;
  /** Finishes the requests under way, and ends the pool. */
  close(): Promise<void>;
}

type Start = (pool: Pool, port: number) => Promise<Service>;

/** Runs a service on a throwaway database until Ctrl-C. `PORT` chooses its port. */
export function launch(start: Start): void {
  run(start).catch((error: unknown) => {
    console.error(error instanceof Error ? error.message : error);
    process.exit(1);
  });
}

async function run(start: Start): Promise<void> {
  const port = process.env.PORT || '0';
  if (!/^\d+$/.test(port) || Number(port) > 65_535) throw new Error('PORT is not a number from 0 to 65535.');
  const interrupted = new Promise((resolve) => process.on('SIGINT', resolve).on('SIGTERM', resolve));

  const database = await startPostgres();
  try {
    const pool = new Pool({ connectionString: database.url });
    pool.on('error', (error) => console.error('An idle connection failed:', error.message));
    await pool.query(SCHEMA);
    const service = await start(pool, Number(port));
    console.log(`Listening on ${service.url}, with the schema ${database.schema}. Ctrl-C stops it. Try:

  curl ${service.url}/transfers -H 'content-type: application/json' -d '{"id":"a","from":1,"to":2,"amount":30}'
  curl ${service.url}/accounts/2`);
    await interrupted;
    await service.close();
  } finally {
    await database.stop();
  }
}
