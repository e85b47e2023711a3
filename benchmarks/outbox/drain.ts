import { concatMap, count, lastValueFrom, range, take } from 'rxjs';
import { ReactiveTransactionManager, transactional } from 'rxjs-transactional';
import { Outbox } from 'rxjs-transactional/outbox';
import { kindAt, type SqlAdapter } from '../sql-databases';

type KeyOf = (n: number) => string | undefined;

export const SHAPES: Record<string, KeyOf> = {
  'no key': () => undefined,
  '1,000 keys': (n) => `customer-${n % 1_000}`,
  'one key': () => 'ledger',
};

const NOTE = 'x'.repeat(200);

/** Messages a second in each round, for a backlog and for one ten times as large, from a relay's start to its last. */
export async function drainRates(
  url: string,
  keyOf: KeyOf,
  { backlog, rounds }: { backlog: number; rounds: number },
  faults: string[],
) {
  const { pool, db }: { pool: { end(): Promise<void> }; db: SqlAdapter } = kindAt(url).open(url);
  const run = (sql: string) => lastValueFrom(db.query(sql));
  const outbox = new Outbox<{ n: number }>(db);

  async function drain(size: number): Promise<number> {
    // Fresh tables, of which the server has no statistics yet.
    await lastValueFrom(outbox.setup());
    await run(`insert into rxtx_outbox select * from template where seq <= ${size}`);
    const isHandled = new Uint8Array(size);
    const latest = new Map<string | undefined, number>();
    let wrong = 0;
    const started = performance.now();
    const relay = outbox.relay(({ key, payload: { n } }) => {
      if (isHandled[n]++ || (key && n < (latest.get(key) ?? 0))) wrong++;
      latest.set(key, n);
    });
    await lastValueFrom(relay.pipe(take(size)));
    const rate = size / ((performance.now() - started) / 1000);
    await outbox.drain();
    const left = await lastValueFrom(db.readBatches('select seq from rxtx_outbox', () => undefined));
    if (wrong > 0 || left > 0 || isHandled.includes(0))
      faults.push(`Of ${size} messages, ${wrong} came twice or out of order, and ${left} were left.`);
    await run('drop table rxtx_outbox, rxtx_outbox_lease');
    return rate;
  }

  try {
    const template = new Outbox(db, { table: 'template' });
    await lastValueFrom(template.setup());
    await lastValueFrom(
      range(0, backlog * 10).pipe(
        concatMap((n) => template.add({ topic: 'order', key: keyOf(n), payload: { n, note: NOTE } })),
        count(),
        transactional(new ReactiveTransactionManager(db)),
      ),
    );
    await drain(backlog);
    const rates = { small: [] as number[], large: [] as number[] };
    for (let round = 0; round < rounds; round++) {
      rates.small.push(await drain(backlog));
      rates.large.push(await drain(backlog * 10));
    }
    await run('drop table template, template_lease');
    return rates;
  } finally {
    await pool.end();
  }
}
