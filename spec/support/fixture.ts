import { expect } from 'chai';
import { Pool, type PoolConfig } from 'pg';
import { map } from 'rxjs';
import type { TransactionOptions } from '../../lib';
import { PgAdapter, type PgAdapterOptions } from '../../lib/adapters/pg';
import { afterSpec, manage } from './clean-up';
import { serverUrl } from './server';
import { tapCommands } from './wiretap';

export const SLEEP = 'select pg_sleep(30)';

interface Setup {
  max?: number;
  pool?: PoolConfig;
  adapter?: PgAdapterOptions;
  defaults?: TransactionOptions;
}

/** Each way in which statements can go to the server. */
export const PG_PATHS: Record<string, Setup> = {
  'by default': {},
  prepared: { adapter: { prepare: true } },
  pipelined: { pool: { pipeline: true } },
  'prepared and pipelined': { adapter: { prepare: true }, pool: { pipeline: true } },
};

/** A pool, an adapter and a manager, which are checked for leaks after the spec. */
export function setUp({ max = 4, pool: poolOptions, adapter, defaults }: Setup = {}) {
  const pool = new Pool({ connectionString: serverUrl(), max, ...poolOptions });
  const db = new PgAdapter(pool, adapter);
  const { tm, reported } = manage(db, defaults);

  /** The text of every command that goes on the wire, in order. */
  const sent: string[] = [];
  /** Lets a spec act on a text as it is sent, or swap it for another. */
  const wiretap = { rewrite: (text: string): string | void => text, onRelease: (): unknown => undefined };
  const counts = { acquired: 0, released: 0, destroyed: 0 };
  pool.on('connect', (client) => {
    const { connection } = client;
    tapCommands(connection.stream, (text) => {
      sent.push(text);
      return wiretap.rewrite(text) ?? text;
    });
    closings.push(new Promise((resolve) => connection.once('end', resolve)));
  });
  pool.on('acquire', (client) => {
    counts.acquired++;
    // The pool sets release() right after this event.
    Object.defineProperty(client, 'release', {
      configurable: true,
      set(release) {
        const value = (destroy) => {
          counts.released++;
          if (destroy) counts.destroyed++;
          wiretap.onRelease();
          release(destroy);
        };
        Object.defineProperty(client, 'release', { value, configurable: true, writable: true });
      },
    });
  });
  const closings: Promise<unknown>[] = [];
  afterSpec('leaks', () => {
    expect(pool.totalCount - pool.idleCount, 'connections out').to.equal(0);
    expect(pool.waitingCount, 'requests waiting for the pool').to.equal(0);
    expect(counts.released, 'releases').to.equal(counts.acquired);
  });
  afterSpec('pools', () => Promise.all([pool.end(), ...closings]));

  const insert = (id: number) => db.query('insert into item values ($1)', [id]).pipe(map(() => id));
  const scalar = (sql: string) => db.query(sql).pipe(map(({ rows }) => Object.values(rows[0])[0]));
  const xid$ = scalar('select txid_current()');
  const pid$ = scalar('select pg_backend_pid()');
  return { pool, db, tm, reported, sent, wiretap, counts, closings, insert, scalar, xid$, pid$ };
}
