/** The SQL of every contender, in each spelling of parameters that one of them needs. */
export interface Statement {
  readonly name: string;
  readonly positional: string;
  readonly numbered: string;
  readonly template: TemplateStringsArray;
}

/** What `BALANCE` and `LOCK`, the statements that read, select. */
export interface BalanceRow {
  readonly balance: number;
}

function statement(name: string, positional: string): Statement {
  const parts = positional.split('?');
  return {
    name,
    positional,
    numbered: parts.reduce((text, part, index) => `${text}$${index}${part}`),
    template: Object.freeze(Object.assign(parts, { raw: [...parts] })),
  };
}

export const DEBIT = statement('debit', 'update account set balance = balance - ? where id = ?');
export const CREDIT = statement('credit', 'update account set balance = balance + ? where id = ?');
export const BALANCE = statement('balance', 'select balance from account where id = ?');
export const LOCK = statement('lock', 'select balance from account where id = ? for update');
export const TELLER = statement('teller', 'update teller set balance = balance + ? where id = ?');
export const BRANCH = statement('branch', 'update branch set balance = balance + ? where id = ?');
export const HISTORY = statement(
  'history',
  'insert into history (teller, branch, account, delta, at) values (?, ?, ?, ?, current_timestamp)',
);
