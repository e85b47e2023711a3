import { findBinary, type Server, startServer } from './server';

const binary = findBinary('pgbouncer');

/** What to do about it, if PgBouncer is not there. */
export const pgbouncerIsMissing: string | undefined = binary
  ? undefined
  : 'Install it (apt-get install pgbouncer, or brew install pgbouncer).';

/** A throwaway PgBouncer in transaction mode, with `poolSize` connections to the database at `url`. */
export async function startPgbouncer(url: string, poolSize: number): Promise<Server> {
  if (!binary) throw new Error(`There is no PgBouncer. ${pgbouncerIsMissing}`);
  return startServer('pgbouncer', [binary, url, String(poolSize)]);
}
