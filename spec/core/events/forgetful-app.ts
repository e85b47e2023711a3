/** Leaves one transaction open past a short threshold, and then ends with a day-long one still armed. */
import { once } from 'node:events';
import { Pool } from 'pg';
import { ReactiveTransactionManager, reportLongTransactions } from '../../../lib';
import { PgAdapter } from '../../../lib/adapters/pg';

const tm = new ReactiveTransactionManager(
  new PgAdapter(new Pool({ connectionString: process.env.DATABASE_URL })),
);
reportLongTransactions({ threshold: 1 });
reportLongTransactions({ threshold: 86_400_000 });

const alive = setInterval(() => undefined, 1_000);
void once(process, 'warning').then(() => clearInterval(alive));

function forgetToCommit() {
  tm.getTransaction({ name: 'pay\nforged' }).subscribe();
}
forgetToCommit();
