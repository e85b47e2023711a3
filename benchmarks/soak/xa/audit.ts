import type { Bank } from '../banks';
import { ACCOUNTS, OPENING_BALANCE } from '../plan';

export type Banks = Record<'postgresql' | 'mysql', Bank>;

export async function createTables(bank: Bank): Promise<void> {
  const accounts = Array.from({ length: ACCOUNTS }, (_, id) => `(${id}, ${OPENING_BALANCE})`);
  await bank.look('create table account (id int primary key, balance int not null)');
  await bank.look('create table transfer (id int primary key, account int, amount int)');
  await bank.look(`insert into account values ${accounts.join()}`);
}

export async function countPrepared({ postgresql, mysql }: Banks, name: string): Promise<number> {
  const rows = [
    ...(await postgresql.look('select gid from pg_prepared_xacts')),
    ...(await mysql.look('xa recover')),
  ];
  return rows.filter((row) => String(row.at(-1)).includes(name)).length;
}

/** Compares the two databases with each other and with what callers were told. */
export async function audit(banks: Banks, verdicts: ReadonlyMap<number, string>) {
  const faults: string[] = [];
  const booksOf = async (key: keyof Banks): Promise<Map<number, number>> => {
    const rows = (await banks[key].look('select * from transfer')) as number[][];
    const expected = new Array<number>(ACCOUNTS).fill(OPENING_BALANCE);
    for (const [, account, amount] of rows) expected[account] += amount;
    for (const [id, balance] of (await banks[key].look('select * from account')) as number[][])
      if (balance !== expected[id])
        faults.push(`Account ${id} on ${key} has ${balance}, not ${expected[id]}.`);
    return new Map(rows.map(([id, , amount]) => [id, amount]));
  };
  const [debits, credits] = [await booksOf('postgresql'), await booksOf('mysql')];

  for (const id of new Set([...debits.keys(), ...credits.keys()])) {
    if ((debits.get(id) ?? NaN) + (credits.get(id) ?? NaN) !== 0)
      faults.push(`The databases disagree on transfer ${id}.`);
  }
  for (const [id, verdict] of verdicts) {
    if (verdict !== 'unknown' && verdict !== (debits.has(id) ? 'acknowledged' : 'refused'))
      faults.push(`Transfer ${id} was "${verdict}", but is ${debits.has(id) ? 'there' : 'missing'}.`);
  }
  return { faults, stored: debits.size };
}
