/** A process that makes one transaction with the built library, to be killed or paused. It says how it ended. */
import { createPool } from 'mysql2/promise';
import pg from 'pg';
import { concat } from 'rxjs';
import { ReactiveTransactionManager, transactional } from 'rxjs-transactional';
import { MysqlAdapter } from 'rxjs-transactional/mysql';
import { PgAdapter } from 'rxjs-transactional/pg';
import { XaAdapter } from 'rxjs-transactional/xa';

process.on('disconnect', () => process.exit());
process.once('message', ({ name, urls }) => {
  const dbs = urls.map((url) =>
    url.startsWith('mysql')
      ? new MysqlAdapter(createPool(url))
      : new PgAdapter(new pg.Pool({ connectionString: url }).on('error', () => undefined)),
  );
  const resources = Object.fromEntries(dbs.map((db, index) => ['abcd'[index], db]));
  const tm = new ReactiveTransactionManager(new XaAdapter({ name, resources, log: 'a' }), { onError() {} });
  concat(...dbs.map((db) => db.query('insert into item values (1)')))
    .pipe(transactional(tm))
    .subscribe({
      complete: () => process.send('committed'),
      error: ({ code }) => process.send(code === 'COMMIT_OUTCOME_UNKNOWN' ? 'unknown' : 'rolled-back'),
    });
});
