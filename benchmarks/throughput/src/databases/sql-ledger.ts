import { LANES, TELLERS_PER_BRANCH } from '../workloads/orders.js';
import type { Ledger } from './database.js';

export type Row = Record<string, unknown>;

export const SQL_ACCOUNTS = 100 * LANES;

const ROWS = { account: SQL_ACCOUNTS, teller: LANES * TELLERS_PER_BRANCH, branch: LANES };

const TOTALS = `select
  (select sum(balance) from account where id < ${SQL_ACCOUNTS / 2}) as payers,
  (select sum(balance) from account where id >= ${SQL_ACCOUNTS / 2}) as payees,
  (select sum(balance) from teller) as tellers,
  (select sum(balance) from branch) as branches,
  (select count(*) from history) as history`;

/** Creates pgbench's four tables, and gives the part of a ledger that SQL databases share. */
export async function createSqlLedger(
  rowsFrom: (sql: string) => Promise<Row[]>,
  tableOptions = '',
): Promise<Ledger> {
  for (const [table, rows] of Object.entries(ROWS)) {
    const values = Array.from({ length: rows }, (_, id) => `(${id}, 0, '')`);
    await rowsFrom(
      `create table ${table} (id int primary key, balance int not null, filler char(84)) ${tableOptions}`,
    );
    await rowsFrom(`insert into ${table} values ${values.join()}`);
  }
  await rowsFrom('create table history (teller int, branch int, account int, delta int, at timestamp)');

  return {
    async totals() {
      const [row] = await rowsFrom(TOTALS);
      return Object.fromEntries(Object.entries(row).map(([name, total]) => [name, Number(total)]));
    },
    version: async () => (await rowsFrom('select version() as version'))[0].version as string,
  };
}
