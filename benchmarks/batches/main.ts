/** `npm run bench:batches -- [--only postgresql]`: the peak heap while `readBatches` reads 5 million rows. */
import { parseArgs } from 'node:util';
import { lastValueFrom, type Observable } from 'rxjs';
import { eachDatabase } from '../each-database';
import { SQL_DATABASES } from '../sql-databases';

const ROWS = 5_000_000;
const MAX_HEAP = 150;

const upTo = (count: number) =>
  Array.from({ length: count }, (_, n) => `select ${n} as n`).join(' union all ');
/** Rows of about 100 bytes, in SQL that every server has. */
const SQL = `select a.n * 25000 + b.n * 125 + c.n as id, repeat('x', 100) as note
  from (${upTo(200)}) a, (${upTo(200)}) b, (${upTo(125)}) c`;

interface Reader {
  readBatches(sql: string, handler: (rows: { id: number }[]) => unknown): Observable<number>;
}

async function read(db: Reader) {
  const started = performance.now();
  const peak = { heap: 0, rss: 0 };
  let sum = 0;
  const rows = await lastValueFrom(
    db.readBatches(SQL, (batch) => {
      for (const { id } of batch) sum += id;
      // No collection is forced, so garbage counts.
      const { heapUsed, rss } = process.memoryUsage();
      peak.heap = Math.max(peak.heap, heapUsed / 2 ** 20);
      peak.rss = Math.max(peak.rss, rss / 2 ** 20);
      return new Promise(setImmediate);
    }),
  );

  const faults: string[] = [];
  if (rows !== ROWS || sum !== (ROWS * (ROWS - 1)) / 2)
    faults.push('The rows that were read are not those selected.');
  if (peak.heap > MAX_HEAP) faults.push(`The heap passed ${MAX_HEAP} MB.`);
  const seconds = (performance.now() - started) / 1000;
  return { figures: { rows, 'peak heap, MB': peak.heap, 'peak RSS, MB': peak.rss, seconds }, faults };
}

const { only } = parseArgs({ options: { only: { type: 'string' } } }).values;

void eachDatabase(SQL_DATABASES, { only, timeout: 600_000 }, async (kind) => {
  const database = await kind.start();
  const { pool, db } = kind.open(database.url);
  return read(db).finally(() => pool.end().finally(database.stop));
});
