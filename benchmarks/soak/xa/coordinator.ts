/** Makes transfers between two databases until it is killed, and prints what it was told of each. */
import { writeSync } from 'node:fs';
import { createPool } from 'mysql2/promise';
import { Pool } from 'pg';
import { concat, EMPTY, lastValueFrom, type Observable, throwError } from 'rxjs';
import { ReactiveTransactionManager, transactional } from 'rxjs-transactional';
import { MysqlAdapter } from 'rxjs-transactional/mysql';
import { PgAdapter } from 'rxjs-transactional/pg';
import { XaAdapter } from 'rxjs-transactional/xa';
import type { SqlAdapter } from '../../sql-databases';
import type { Banks } from './audit';

/** What the soak passes, as JSON, in the environment variable `SOAK`. */
export interface CoordinatorSettings {
  readonly urls: Record<keyof Banks, string>;
  readonly name: string;
  readonly log: keyof Banks;
  readonly firstId: number;
  readonly accounts: number;
}

const WORKERS = 6;

/** By the code of the error. Any other error means that the transfer was refused. */
const VERDICTS: Partial<Record<string, string>> = {
  COMMIT_OUTCOME_UNKNOWN: 'unknown',
  HEURISTIC_OUTCOME: 'heuristic',
};

const { urls, name, log, firstId, accounts }: CoordinatorSettings = JSON.parse(process.env.SOAK!);
const resources = {
  postgresql: new PgAdapter(new Pool({ connectionString: urls.postgresql, max: 4 }).on('error', () => {})),
  mysql: new MysqlAdapter(createPool({ uri: urls.mysql, connectionLimit: 4 })),
};
const tm = new ReactiveTransactionManager(new XaAdapter({ name, resources, log }), { onError() {} });

/** It returns when the line is in the pipe, so a kill loses none. */
const say = (line: string) => writeSync(1, `${line}\n`);

function transfer(id: number): Observable<unknown> {
  const amount = (id % 101) - 50;
  const book = (db: SqlAdapter, account: number, sum: number) => [
    db.query(`update account set balance = balance + ${sum} where id = ${account}`),
    db.query(`insert into transfer values (${id}, ${account}, ${sum})`),
  ];
  return concat(
    ...book(resources.postgresql, id % accounts, -amount),
    ...book(resources.mysql, (id * 7) % accounts, amount),
    id % 20 === 0 ? throwError(() => new Error('A planned failure.')) : EMPTY,
  ).pipe(transactional(tm));
}

async function work(worker: number): Promise<never> {
  for (let id = firstId + worker; ; id += WORKERS) {
    const verdict = await lastValueFrom(transfer(id)).then(
      () => 'acknowledged',
      ({ code }: { code: string }) => VERDICTS[code] ?? 'refused',
    );
    say(`${id} ${verdict}`);
  }
}

process.stdin.on('close', () => process.exit()).resume();
for (let worker = 0; worker < WORKERS; worker++) void work(worker);
