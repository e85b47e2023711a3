import type { Ask } from '../../adapters/sql/ask';
import type { Dialect } from './dialect';

/** What `outbox.backlog()` emits. */
export interface OutboxBacklog {
  /** Messages that are committed, and neither handled nor parked. Those behind a parked one count. */
  readonly waiting: number;
  /** Milliseconds since the first of them was added, by the database's clock. It is 0 if none waits. */
  readonly oldestAge: number;
  /** Messages that wait for `replay()` or `discard()`. */
  readonly parked: number;
}

/**
 * The indexes cover the counts. None has `created_at`, so the oldest message is found by its `seq`, which spares a read
 * of every row.
 */
export async function measureBacklog(ask: Ask, dialect: Dialect, table: string): Promise<OutboxBacklog> {
  const [[waiting, parked, age = 0] = []] = await ask(
    `SELECT concat((SELECT count(*) FROM ${table} WHERE parked = false)),
            concat((SELECT count(*) FROM ${table} WHERE parked = true)),
            (SELECT concat(${dialect.now} - created_at) FROM ${dialect.inSeqOrder(table)}
              WHERE parked = false ORDER BY seq LIMIT 1)
      LIMIT 1`,
  );
  // The server's clock may have been set back, or be another server's.
  return { waiting: Number(waiting), oldestAge: Math.max(0, Number(age)), parked: Number(parked) };
}
