import { expect } from 'chai';
import { Pool, type PoolConfig } from 'pg';
import { map } from 'rxjs';
import { type AdapterOptions, ReactiveTransactionManager, type TransactionOptions } from '../../lib';
import { PgAdapter } from '../../lib/pg';
import { serverUrl } from './server';

export const SLEEP = 'select pg_sleep(30)';

interface Setup {
  max?: number;
  pool?: PoolConfig;
  adapter?: AdapterOptions;
  defaults?: TransactionOptions;
}

const fixtures: ReturnType<typeof create>[] = [];
const managers: ReactiveTransactionManager[] = [];

function create({ max = 4, pool: poolOptions, adapter, defaults }: Setup) {
  const pool = new Pool({ connectionString: serverUrl(), max, ...poolOptions });
  const db = new PgAdapter(pool, adapter);
  /** What `onError` received. A spec that expects any takes them out. */
  const reported: { error; during: string }[] = [];
  const tm = new ReactiveTransactionManager(db, {
    defaults,
    onError: (error, { during }) => reported.push({ error, during }),
  });

  /** The text of everything given to the driver, in order. */
  const sent: string[] = [];
  /** Lets a spec act on a text as it is sent, or swap it for another. */
  const wiretap = { rewrite: (text: string): string | void => text, onRelease: (): unknown => undefined };
  const counts = { acquired: 0, released: 0, destroyed: 0 };
  pool.on('connect', (client) => {
    const { query, connection } = client;
    client.query = function (config, ...rest) {
      const text = config.text ?? config;
      sent.push(text);
      const swapped = wiretap.rewrite(text) ?? text;
      return query.call(this, swapped === text ? config : swapped, ...rest);
    };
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

  const insert = (id: number) => db.query('insert into item values ($1)', [id]).pipe(map(() => id));
  const scalar = (sql: string) => db.query(sql).pipe(map(({ rows }) => Object.values(rows[0])[0]));
  const xid$ = scalar('select txid_current()');
  const pid$ = scalar('select pg_backend_pid()');
  return { pool, db, tm, reported, sent, wiretap, counts, closings, insert, scalar, xid$, pid$ };
}

/** A pool, an adapter and a manager, which are checked for leaks after the spec. */
export function setUp(setup: Setup = {}) {
  const fixture = create(setup);
  fixtures.push(fixture);
  managers.push(fixture.tm);
  return fixture;
}

/** Includes a manager of the spec's own in the leak check. */
export function watched(manager: ReactiveTransactionManager) {
  managers.push(manager);
  return manager;
}

export async function checkPools() {
  await Promise.all(managers.splice(0).map((manager) => manager.drain()));
  for (const { pool, counts, reported } of fixtures) {
    expect(pool.totalCount - pool.idleCount, 'connections out').to.equal(0);
    expect(pool.waitingCount, 'requests waiting for the pool').to.equal(0);
    expect(counts.released, 'releases').to.equal(counts.acquired);
    expect(reported, 'unexpected calls of onError').to.eql([]);
  }
}

export async function closePools() {
  for (const { pool, closings } of fixtures.splice(0)) await Promise.all([pool.end(), ...closings]);
}
