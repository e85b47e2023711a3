import { Pool } from 'pg';
import { catchError, defer, EMPTY, lastValueFrom, mergeMap, NEVER, range, Subject, takeUntil } from 'rxjs';
import type { Observable } from 'rxjs';
import { startPostgres } from '../../throwaway-servers/postgres';
import { Bank, SCHEMA } from './bank';

const ACCOUNTS = 5;
const OPENING_BALANCE = 1_000;
const TRANSFERS = 20;
const CHECK_VIOLATION = '23514';

/** Every fifth transfer is more than the bank holds. Every seventh customer hangs up before approving. */
function request(bank: Bank, id: number, reasons: Map<number, string>): Observable<never> {
  const amount = id % 5 === 0 ? 9_000 : 10 * id;
  const transfer = { id, source: (id % ACCOUNTS) + 1, target: ((id + 2) % ACCOUNTS) + 1, amount };
  const hungUp$ = new Subject<void>();
  const hangUp$ = defer(() => {
    reasons.set(id, 'cancelled after the credit');
    hungUp$.next();
    return NEVER;
  });

  return bank.transfer(transfer, id % 7 === 0 ? hangUp$ : EMPTY).pipe(
    takeUntil(hungUp$),
    catchError((error: { code?: string }) => {
      if (error.code !== CHECK_VIOLATION) throw error;
      reasons.set(id, 'failed: insufficient funds');
      return EMPTY;
    }),
  );
}

async function total(pool: Pool): Promise<number> {
  return (await pool.query('select sum(balance)::int as total from account')).rows[0].total;
}

async function demonstrate(pool: Pool): Promise<void> {
  await pool.query(SCHEMA);
  await pool.query('insert into account select generate_series(1, $1), $2', [ACCOUNTS, OPENING_BALANCE]);
  const before = await total(pool);

  const bank = new Bank(pool);
  const reasons = new Map<number, string>();
  console.log(`Making ${TRANSFERS} concurrent transfers between ${ACCOUNTS} accounts.`);
  await lastValueFrom(range(1, TRANSFERS).pipe(mergeMap((id) => request(bank, id, reasons))), {
    defaultValue: undefined,
  });
  await bank.close();

  const committed = await pool.query('select * from transfer order by id');
  console.log(`\nCommitted: ${committed.rowCount}`);
  for (const { id, source, target, amount } of committed.rows) {
    console.log(`  transfer ${id}: ${amount} from account ${source} to account ${target}`);
  }
  const rolledBack = await pool.query('select id from rolled_back order by id');
  console.log(`\nRolled back: ${rolledBack.rowCount}`);
  for (const { id } of rolledBack.rows) console.log(`  transfer ${id}: ${reasons.get(id)}`);

  const balances = await pool.query('select balance from account order by id');
  const after = await total(pool);
  console.log(`\nBalances: ${balances.rows.map(({ balance }) => balance).join(', ')}`);
  console.log(`Total before: ${before}, after: ${after}`);
  if (after !== before) throw new Error('The total has changed.');
}

async function main(): Promise<void> {
  const database = await startPostgres();
  const pool = new Pool({ connectionString: database.url, max: 4 });
  pool.on('error', (error) => console.error('An idle connection failed:', error.message));
  try {
    await demonstrate(pool);
  } finally {
    await pool.end();
    await database.stop();
  }
}

main().catch((error: unknown) => {
  console.error(error);
  process.exit(1);
});
