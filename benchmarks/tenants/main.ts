/**
 * `npm run bench:tenants -- [--only postgresql] [--smoke]`: the heap and the server's connections while 20,000 tenant
 * keys pass through one `RoutingAdapter`, each with a pool of one connection.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { ReactiveTransactionManager, RoutingAdapter } from 'rxjs-transactional';
import { eachDatabase } from '../each-database';
import { kindAt, SQL_DATABASES, type SqlAdapter } from '../sql-databases';

const { only, smoke } = parseArgs({
  options: { only: { type: 'string' }, smoke: { type: 'boolean' } },
}).values;

const KEYS = smoke ? 100 : 20_000;
const MAX_TENANTS = 20;
const WORKERS = 4;
/** The heap is measured at the end of each. */
const STAGES = 5;
/** Less than any pool or adapter takes, so a tenant that stays in memory is a fault. */
const MAX_BYTES_PER_KEY = 200;

const CONNECTIONS = {
  postgresql: 'select count(*) as n from pg_stat_activity where datname = current_database()',
  mysql: 'select count(*) as n from information_schema.processlist where db = database()',
};

/** What the pools of pg and mysql2 have in common. */
interface Queryable {
  query(sql: string): Promise<unknown>;
}

async function count(pool: Queryable, sql: string): Promise<number> {
  const result = (await pool.query(sql)) as { rows: { n: unknown }[] } | [{ n: unknown }[]];
  return Number((Array.isArray(result) ? result[0] : result.rows)[0].n);
}

/** A router that opens a pool for each key, and the counts of those pools. */
function openRouter(url: string, template: SqlAdapter) {
  const pools = { opened: 0, closed: 0, peak: 0 };
  const db = new RoutingAdapter<SqlAdapter & { readonly pool?: Queryable }>({
    template,
    maxTenants: MAX_TENANTS,
    async lookup() {
      await new Promise(setImmediate);
      const { pool, db: primary } = kindAt(url).open(url, 1);
      pools.peak = Math.max(pools.peak, ++pools.opened - pools.closed);
      return { primary, onEvict: () => pool.end().then(() => pools.closed++) };
    },
  });
  return { db, pools };
}

async function measure(url: string, witness: Queryable, template: SqlAdapter) {
  const countOthers = async () => (await count(witness, CONNECTIONS[only as keyof typeof CONNECTIONS])) - 1;
  const { db, pools } = openRouter(url, template);
  const tm = new ReactiveTransactionManager(db);
  const pool = db.pool as Queryable;
  await witness.query('create table visit (tenant int not null, request int not null)');

  // Two first requests at once, which must share a lookup: a transaction and an autocommit statement.
  const visit = (tenant: number) =>
    db.runWithKey(`tenant-${tenant}`, () =>
      Promise.all([
        tm.run(() => pool.query(`insert into visit values (${tenant}, 1)`)),
        pool.query(`insert into visit values (${tenant}, 2)`),
      ]),
    );

  const figures: Record<string, number> = {};
  const heaps: number[] = [];
  const started = performance.now();
  let next = 0;
  let mostConnections = 0;
  for (let stage = 1; stage <= STAGES; stage++) {
    const last = (KEYS * stage) / STAGES;
    let connections = 0;
    const work = async (isSampler: boolean) => {
      while (next < last) {
        await visit(next++);
        if (isSampler) connections = Math.max(connections, await countOthers());
      }
    };
    await Promise.all(Array.from({ length: WORKERS }, (_, index) => work(index === 0)));
    // The sockets of the last evictions close meanwhile.
    await sleep(smoke ? 0 : 200);
    globalThis.gc?.();
    heaps.push(process.memoryUsage().heapUsed);
    figures[`after ${last} keys: heap, MB`] = heaps[stage - 1] / 2 ** 20;
    figures[`after ${last} keys: most server connections`] = connections;
    mostConnections = Math.max(mostConnections, connections);
  }
  const seconds = (performance.now() - started) / 1000;
  const bytesPerKey = (heaps[STAGES - 1] - heaps[0]) / (KEYS - KEYS / STAGES);
  await db.evictAll();
  // A closed connection takes a moment to leave the server's list.
  for (let tries = 0; tries < 300 && (await countOthers()) > 0; tries++) await sleep(100);

  const rows = await count(
    witness,
    'select count(*) as n from (select distinct tenant, request from visit) v',
  );
  const faults = [
    rows !== KEYS * 2 && `${rows} of ${KEYS * 2} rows were written.`,
    pools.opened !== KEYS && `${pools.opened} lookups ran for ${KEYS} keys.`,
    pools.closed !== pools.opened && `${pools.closed} of ${pools.opened} pools were closed.`,
    (await countOthers()) > 0 && 'Connections were left on the server.',
    // A tenant takes one connection. The rest is room for pools that are closing.
    mostConnections > MAX_TENANTS * 3 && `The server had ${mostConnections} connections.`,
    !smoke &&
      bytesPerKey > MAX_BYTES_PER_KEY &&
      `The heap grew by ${Math.round(bytesPerKey)} bytes for each key.`,
  ].filter((fault) => fault !== false);
  const totals = { lookups: pools.opened, 'most pools at once': pools.peak, seconds };
  return {
    figures: { ...figures, ...(smoke ? {} : { 'heap growth for each key, bytes': bytesPerKey }), ...totals },
    faults,
  };
}

void eachDatabase(SQL_DATABASES, { only, timeout: smoke ? 120_000 : 1_800_000 }, async (kind) => {
  const database = await kind.start();
  const { pool, db } = kind.open(database.url);
  return measure(database.url, pool, db).finally(() => pool.end().finally(database.stop));
});
