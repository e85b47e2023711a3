import type { Pool } from 'pg';
import { concat, defer, ignoreElements, type Observable } from 'rxjs';
import { currentTransaction, ReactiveTransactionManager, transactional } from 'rxjs-transactional';
import { PgAdapter } from 'rxjs-transactional/pg';

export const SCHEMA = `
  create table account (id int primary key, balance int not null check (balance >= 0));
  create table transfer (id int primary key, source int not null, target int not null, amount int not null);
  create table rolled_back (id int primary key);
`;

export interface Transfer {
  readonly id: number;
  readonly source: number;
  readonly target: number;
  readonly amount: number;
}

export class Bank {
  readonly #db: PgAdapter;
  readonly #tm: ReactiveTransactionManager;

  constructor(pool: Pool) {
    this.#db = new PgAdapter(pool);
    this.#tm = new ReactiveTransactionManager(this.#db);
  }

  /** Credits first and debits last, so that a transfer that stopped half-way would create money. */
  transfer({ id, source, target, amount }: Transfer, approval$: Observable<unknown>): Observable<never> {
    const db = this.#db;
    return concat(
      defer(() => this.#noteRollback(id)),
      db.query('select from account where id in ($1, $2) order by id for update', [source, target]),
      db.query('insert into transfer values ($1, $2, $3, $4)', [id, source, target, amount]),
      db.query('update account set balance = balance + $1 where id = $2', [amount, target]),
      approval$,
      db.query('update account set balance = balance - $1 where id = $2', [amount, source]),
    ).pipe(ignoreElements(), transactional(this.#tm, { name: `transfer ${id}`, timeout: 30_000 }));
  }

  close(): Promise<void> {
    return this.#tm.drain();
  }

  #noteRollback(id: number): never[] {
    // After-hooks run outside the transaction, so this row stays.
    currentTransaction()?.afterRollback(() => this.#db.query('insert into rolled_back values ($1)', [id]));
    return [];
  }
}
