/** Turns each order into a row and a reply until it is killed, recovers meanwhile, and prints what it was told. */
import { writeSync } from 'node:fs';
import { Pool } from 'pg';
import { concat, EMPTY, throwError } from 'rxjs';
import { ReactiveTransactionManager } from 'rxjs-transactional';
import { ActiveMqAdapter } from 'rxjs-transactional/activemq';
import { PgAdapter } from 'rxjs-transactional/pg';
import { XaAdapter } from 'rxjs-transactional/xa';

const FAIL_EVERY = 20;

const db = new PgAdapter(new Pool({ connectionString: process.env.SOAK_DATABASE }).on('error', () => {}));
const mq = new ActiveMqAdapter({ url: process.env.SOAK_BROKER! });
const xa = new XaAdapter({ name: 'soak', resources: { db, mq }, log: 'db', recoverAfter: 50 });

/** It returns when the line is in the pipe, so a kill loses none. */
const say = (event: string, detail: unknown) => writeSync(1, `${event}\t${String(detail)}\n`);

function onError(error: unknown): void {
  const { code, message } = error as { code?: string; message: string };
  if (code === 'HEURISTIC_OUTCOME') say('fault', message);
}

const manager = new ReactiveTransactionManager(xa, { onError });

const handled$ = mq.listen(
  'orders',
  ({ body, attempt }) =>
    concat(
      db.query('insert into booked values ($1)', [body]),
      mq.send('replies', body),
      attempt === 1 && Number(body) % FAIL_EVERY === 0 ? throwError(() => new Error('Planned.')) : EMPTY,
    ),
  // Each kill counts as a delivery of all that was prefetched, and here no order may end as a dead letter.
  { manager, concurrency: 4, maxAttempts: Infinity, retryDelay: 1 },
);
if (!process.argv.includes('--recover-only')) handled$.subscribe(({ body }) => say('handled', body));

xa.keepRecovering({ interval: 50, onError }).subscribe(({ committed, rolledBack }) => {
  for (const { transactionId } of committed) say('recovery committed', transactionId);
  for (const { transactionId } of rolledBack) say('recovery rolled back', transactionId);
});

process.stdin.on('close', () => process.exit()).resume();
