import { concat, ignoreElements, map, type Observable, of, tap } from 'rxjs';
import type { PgAdapter } from 'rxjs-transactional/pg';
import type { Transfer } from './input';
import { Problem } from './problems';

export const SCHEMA = `
  create table account (id int primary key, balance bigint not null constraint no_overdraft check (balance >= 0));
  create table transfer (
    id text constraint one_per_id primary key, source int not null, target int not null, amount int not null
  );
  insert into account values (1, 1000), (2, 1000), (3, 1000);
`;

export interface Account {
  readonly id: number;
  readonly balance: number;
}

/** It opens no transaction: its statements run in that of the request. */
export class Ledger {
  readonly #db: PgAdapter;

  constructor(db: PgAdapter) {
    this.#db = db;
  }

  account(id: number): Observable<Account> {
    return this.#db.query<{ balance: string }>('select balance from account where id = $1', [id]).pipe(
      map(({ rows: [row] }) => {
        if (!row) throw noAccount();
        return { id, balance: Number(row.balance) };
      }),
    );
  }

  /** Credits first and debits last, so that a transfer that stopped half-way would create money. */
  transfer(transfer: Transfer): Observable<Transfer> {
    const { id, from, to, amount } = transfer;
    const db = this.#db;
    const writes$ = concat(
      db.query('select from account where id in ($1, $2) order by id for update', [from, to]).pipe(
        tap(({ rowCount }) => {
          if (rowCount !== 2) throw noAccount();
        }),
      ),
      db.query('insert into transfer values ($1, $2, $3, $4)', [id, from, to, amount]),
      db.query('update account set balance = balance + $1 where id = $2', [amount, to]),
      db.query('update account set balance = balance - $1 where id = $2', [amount, from]),
    );
    return concat(writes$.pipe(ignoreElements()), of(transfer));
  }
}

const noAccount = (): Problem => new Problem(404, 'NOT_FOUND', 'There is no such account.');
