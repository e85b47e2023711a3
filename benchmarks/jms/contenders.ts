import type { Pool } from 'pg';
import { concat, lastValueFrom, take, tap } from 'rxjs';
import { ReactiveTransactionManager } from 'rxjs-transactional';
import type { ActiveMqAdapter, ActiveMqMessage } from 'rxjs-transactional/activemq';
import { PgAdapter } from 'rxjs-transactional/pg';
import { XaAdapter } from 'rxjs-transactional/xa';
import type { Forwarding } from '../../throwaway-servers/java-client';

/** Commits each message of a queue together with a copy of it. Gives the ms from commit `untimed` to the last. */
export type Contender = (forwarding: Forwarding, onCommit?: (commits: number) => void) => Promise<number>;

/** In the broker's own transactions, as a transacted session of JMS does it. */
export function transacted(mq: ActiveMqAdapter): Contender {
  return forwarder(mq, new ReactiveTransactionManager(mq), ({ body }, to) => mq.send(to, body));
}

/** With a row in PostgreSQL too, under two-phase commit. */
export async function underXa(mq: ActiveMqAdapter, pool: Pool): Promise<Contender> {
  const db = new PgAdapter(pool);
  const xa = new XaAdapter({ name: 'bench', resources: { db, mq }, log: 'db' });
  await pool.query('create table booked (body text)');
  await lastValueFrom(xa.setup());
  const forward = forwarder(mq, new ReactiveTransactionManager(xa), ({ body }, to) =>
    concat(db.query('insert into booked values ($1)', [body]), mq.send(to, body)),
  );
  return (forwarding) => {
    // A service pays for the pruning of its log, so this does too.
    const recovery = xa.keepRecovering().subscribe();
    return forward(forwarding).finally(() => recovery.unsubscribe());
  };
}

function forwarder(
  mq: ActiveMqAdapter,
  manager: ReactiveTransactionManager,
  handle: (message: ActiveMqMessage, to: string) => unknown,
): Contender {
  return async ({ from, to, consumers, prefetch, count, untimed }, onCommit) => {
    let [commits, started, ended] = [0, 0, 0];
    const note = (): void => {
      ended = performance.now();
      if (++commits === untimed) started = ended;
      onCommit?.(commits);
    };
    const options = { manager, concurrency: consumers, prefetch: prefetch * consumers };
    await lastValueFrom(
      mq.listen(from, (message) => handle(message, to), options).pipe(tap(note), take(count)),
    );
    await manager.drain();
    return ended - started;
  };
}
