/** Makes transfers between two databases until it is killed, and prints what it was told of each. */
import { writeSync } from 'node:fs';
import { createPool } from 'mysql2/promise';
import pg from 'pg';
import { concat, EMPTY, lastValueFrom, throwError } from 'rxjs';
import { ReactiveTransactionManager, transactional } from 'rxjs-transactional';
import { MysqlAdapter } from 'rxjs-transactional/mysql';
import { PgAdapter } from 'rxjs-transactional/pg';
import { XaAdapter } from 'rxjs-transactional/xa';

const WORKERS = 6;

const { urls, name, log, firstId, accounts } = JSON.parse(process.env.SOAK);
const resources = {
  postgresql: new PgAdapter(new pg.Pool({ connectionString: urls.postgresql, max: 4 }).on('error', () => {})),
  mysql: new MysqlAdapter(createPool({ uri: urls.mysql, connectionLimit: 4 })),
};
const tm = new ReactiveTransactionManager(new XaAdapter({ name, resources, log }), { onError() {} });

/** It returns when the line is in the pipe, so a kill loses none. */
const say = (line) => writeSync(1, `${line}\n`);

function transfer(id) {
  const amount = (id % 101) - 50;
  const book = (db, account, sum) => [
    db.query(`update account set balance = balance + ${sum} where id = ${account}`),
    db.query(`insert into transfer values (${id}, ${account}, ${sum})`),
  ];
  return concat(
    ...book(resources.postgresql, id % accounts, -amount),
    ...book(resources.mysql, (id * 7) % accounts, amount),
    id % 20 === 0 ? throwError(() => new Error('A planned failure.')) : EMPTY,
  ).pipe(transactional(tm));
}

async function work(worker) {
  for (let id = firstId + worker; ; id += WORKERS) {
    const verdict = await lastValueFrom(transfer(id)).then(
      () => 'acknowledged',
      ({ code }) =>
        ({ COMMIT_OUTCOME_UNKNOWN: 'unknown', HEURISTIC_OUTCOME: 'heuristic' })[code] ?? 'refused',
    );
    say(`${id} ${verdict}`);
  }
}

process.stdin.on('close', () => process.exit()).resume();
for (let worker = 0; worker < WORKERS; worker++) void work(worker);
