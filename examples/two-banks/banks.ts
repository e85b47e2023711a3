import type { Pool as MysqlPool } from 'mysql2/promise';
import type { Pool as PostgresPool } from 'pg';
import { concat, ignoreElements, type Observable } from 'rxjs';
import { ReactiveTransactionManager, transactional } from 'rxjs-transactional';
import { MysqlAdapter } from 'rxjs-transactional/mysql';
import { PgAdapter } from 'rxjs-transactional/pg';
import { XaAdapter } from 'rxjs-transactional/xa';

export const SCHEMA = 'create table account (id int primary key, balance int not null check (balance >= 0))';

/** North keeps its accounts in PostgreSQL, and South in MariaDB. */
export function openBanks(northPool: PostgresPool, southPool: MysqlPool, recoverAfter?: number) {
  const north = new PgAdapter(northPool);
  const south = new MysqlAdapter(southPool);
  const xa = new XaAdapter({ name: 'two-banks', resources: { north, south }, log: 'north', recoverAfter });
  const tm = new ReactiveTransactionManager(xa);

  /** A negative amount goes north. North is always booked first, so two transfers cannot deadlock across the banks. */
  const sendSouth = (account: number, amount: number): Observable<never> =>
    concat(
      north.query('update account set balance = balance - $1 where id = $2', [amount, account]),
      south.query('update account set balance = balance + ? where id = ?', [amount, account]),
    ).pipe(ignoreElements(), transactional(tm));

  return { xa, tm, sendSouth };
}
