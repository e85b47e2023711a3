import { fork } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { lastValueFrom } from 'rxjs';
import { ReactiveTransactionManager } from 'rxjs-transactional';
import { Outbox } from 'rxjs-transactional/outbox';
import { kindAt } from '../sql-databases';

/** Milliseconds on a clock that the processes of one machine share. */
const now = (): number => Number(process.hrtime.bigint()) / 1e6;

/**
 * The ms from just before each COMMIT is sent until the handler starts. The relay is idle each time, and a random
 * pause keeps the commits out of step with its polling.
 */
export async function latencies(
  url: string,
  commits: number,
  { isApart, pollInterval }: { isApart: boolean; pollInterval?: number },
): Promise<number[]> {
  const { pool, db } = kindAt(url).open(url);
  const tm = new ReactiveTransactionManager(db);
  const outbox = new Outbox(db);
  await lastValueFrom(outbox.setup());
  const child =
    isApart && fork(__filename, { env: { ...process.env, RELAY: JSON.stringify({ url, pollInterval }) } });
  const relay = child || new EventEmitter();
  const subscription = child || outbox.relay(() => relay.emit('message', now())).subscribe();

  const samples: number[] = [];
  for (let commit = 0; commit <= commits; commit++) {
    const handled = once(relay, 'message');
    const committing = await tm.run(async () => {
      await lastValueFrom(outbox.add({ topic: 'order', key: 'key', payload: commit }));
      return now();
    });
    samples.push((await handled)[0] - committing);
    await sleep(10 + Math.random() * (pollInterval ?? 20));
  }

  if ('unsubscribe' in subscription) subscription.unsubscribe();
  else await once((subscription.disconnect(), subscription), 'exit');
  await outbox.drain();
  await pool.end();
  // The first waited for the relay to start.
  return samples.slice(1);
}

if (require.main === module) {
  const { url, pollInterval } = JSON.parse(process.env.RELAY ?? '');
  const { pool, db } = kindAt(url).open(url);
  const outbox = new Outbox(db);
  const subscription = outbox.relay(() => process.send?.(now()), { pollInterval }).subscribe();
  process.on('disconnect', () => {
    subscription.unsubscribe();
    void outbox.drain().then(() => pool.end());
  });
}
