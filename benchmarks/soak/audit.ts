import type { Bank } from './banks';
import { ACCOUNTS, OPENING_BALANCE } from './plan';
import { type Verdict, VERDICTS } from './transfer';

/** Whether a transfer with that verdict must be in the database. Either is right for the others. */
const MUST_EXIST: Partial<Record<Verdict, boolean>> = {
  acknowledged: true,
  refused: false,
  'left, committed': true,
  'left, rolled back': false,
};

export async function createTables(bank: Bank): Promise<void> {
  const accounts = Array.from({ length: ACCOUNTS }, (_, id) => `(${id}, ${OPENING_BALANCE})`);
  await bank.look('create table account (id int primary key, balance int not null)');
  await bank.look('create table transfer (id int primary key, payer int, payee int, amount int)');
  await bank.look(`insert into account values ${accounts.join()}`);
}

/** Compares the data with what callers were told, and returns the disagreements. */
export async function audit(bank: Bank, verdicts: Uint8Array): Promise<string[]> {
  const faults: string[] = [];
  const stored = new Set<number>();
  const expected = new Array<number>(ACCOUNTS).fill(OPENING_BALANCE);
  for (const [id, payer, payee, amount] of (await bank.look('select * from transfer')) as number[][]) {
    stored.add(id);
    expected[payer] -= amount;
    expected[payee] += amount;
  }

  for (const [id, index] of verdicts.entries()) {
    const verdict = VERDICTS[index];
    if (MUST_EXIST[verdict] === !stored.has(id)) {
      faults.push(`Transfer ${id} was "${verdict}", but is ${stored.has(id) ? 'there' : 'missing'}.`);
    }
  }

  let total = 0;
  for (const [id, balance] of (await bank.look('select * from account')) as number[][]) {
    total += balance;
    if (balance !== expected[id])
      faults.push(`Account ${id} has ${balance}, but its transfers make ${expected[id]}.`);
  }
  if (total !== ACCOUNTS * OPENING_BALANCE)
    faults.push(`The total is ${total}, not ${ACCOUNTS * OPENING_BALANCE}.`);
  return faults;
}
