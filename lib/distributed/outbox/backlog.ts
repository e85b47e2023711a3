import { randomUUID } from 'node:crypto';
import type { Ask, Row } from '../../adapters/sql/ask';
import type { Dialect } from './dialect';
import { messageColumns } from './message';

/** The most messages, and about the most bytes, that a relay takes at once. */
const PAGE_ROWS = 500;
const PAGE_BYTES = 4 * 2 ** 20;

/** PostgreSQL's codes for a NUL, and for a character that the database's encoding lacks. */
const UNSTORABLE_TEXT: unknown[] = ['22021', '22P05'];

/** A stored message that a relay has taken. */
export interface BacklogEntry {
  readonly seq: string;
  readonly id: string;
  readonly attempts: number;
  /** When the message became due, by the database's clock. */
  readonly dueAt: number;
  /** The columns that `decode` takes. */
  readonly row: Row;
}

/** An attempt that failed. */
export interface FailedAttempt {
  readonly entry: BacklogEntry;
  readonly summary: string;
  /** Milliseconds until the next attempt. Without a delay, the message is parked. */
  readonly delay: number | undefined;
}

/** What one scan of the table found. */
export interface Page {
  /** For each lane that is free, the `seq`s at its front that are due. */
  readonly due: ReadonlyMap<string, readonly string[]>;
  /** Milliseconds until the first of the other lanes may be due. */
  readonly wait: number;
  /** The lane after which the next page starts, unless this was the last. */
  readonly next: string | undefined;
}

/**
 * One relay's statements on the outbox's tables. Each commits by itself, so a relay that stalls holds no lock.
 *
 * A lane is the messages of one key. A relay always reads a lane from its front, and a message leaves the table only
 * when it has been handled. So order and completeness rest on no clock and no lease: leases only prevent duplicates.
 *
 * Each SELECT has a LIMIT, without which MySQL would cut it short at the session's `sql_select_limit`.
 */
export class Backlog {
  readonly #holder = randomUUID();
  readonly #dialect: Dialect;
  readonly #messages: string;
  readonly #leases: string;

  constructor(dialect: Dialect, messages: string, leases: string) {
    this.#dialect = dialect;
    this.#messages = messages;
    this.#leases = leases;
  }

  /**
   * Finds the next page of due messages. It goes by lane and not by age, so a lane that is held up costs one page at
   * most, however long it is.
   */
  async scan(ask: Ask, after: string | undefined, isTaken: (lane: string) => boolean): Promise<Page> {
    // Without the `+ 0`, PostgreSQL may walk the whole primary key in search of each minimum.
    const rows = await ask(
      `SELECT concat(m.lane), concat(m.seq), m.size,
              CASE WHEN m.seq > (SELECT min(p.seq + 0) FROM ${this.#messages} p WHERE p.parked = true AND p.lane = m.lane) THEN NULL
                   ELSE greatest(m.retry_at, coalesce(
                     (SELECT l.expires_at FROM ${this.#leases} l WHERE l.lane = m.lane AND l.holder <> '${this.#holder}'), 0
                   )) - ${this.#dialect.now} END
         FROM (SELECT lane, seq, size, retry_at FROM ${this.#dialect.inLaneOrder(this.#messages)} WHERE parked = false AND lane > ${after ?? -1}
                ORDER BY lane, seq LIMIT ${PAGE_ROWS}) m
        ORDER BY m.lane, m.seq LIMIT ${PAGE_ROWS}`,
    );
    const due = new Map<string, string[]>();
    let wait = Infinity;
    let bytes = 0;
    let skipped: string | undefined;
    for (const [lane = '', seq = '', size, remaining] of rows) {
      if (lane === skipped || isTaken(lane)) continue;
      if (remaining === undefined || Number(remaining) > 0) {
        skipped = lane;
        wait = Math.min(wait, Number(remaining ?? Infinity));
        continue;
      }
      append(due, lane, seq);
      bytes += Number(size);
      if (bytes >= PAGE_BYTES) return { due, wait, next: lane };
    }
    return { due, wait, next: rows.length < PAGE_ROWS ? undefined : rows.at(-1)?.[0] };
  }

  /** Takes or renews leases. The lanes are sorted, so that two relays do not deadlock. */
  claim(ask: Ask, lanes: Iterable<string>, ms: number): Promise<string[]> {
    const sorted = [...lanes].sort((a, b) => a.length - b.length || (a < b ? -1 : 1));
    return this.#dialect.claim(ask, this.#leases, sorted, this.#holder, Math.ceil(ms));
  }

  /**
   * Reads the messages that `scan` found, now that their lanes are leased, and skips those that are no longer due. The
   * lane that has been due longest comes first, so a retry goes behind the messages that waited during its last
   * attempt.
   */
  async read(ask: Ask, seqs: readonly string[]): Promise<Map<string, BacklogEntry[]>> {
    const rows = await ask(
      `SELECT concat(lane), concat(seq), CASE WHEN parked OR retry_at > ${this.#dialect.now} THEN 1 END,
              concat(greatest(created_at, retry_at)),
              ${messageColumns(this.#dialect)} FROM ${this.#messages} WHERE seq IN (${seqs.join()}) ORDER BY seq LIMIT ${seqs.length}`,
    );
    const entries = new Map<string, BacklogEntry[]>();
    const heldUp = new Set<string>();
    for (const [lane = '', seq = '', isHeldUp, dueAt, ...row] of rows) {
      if (isHeldUp) heldUp.add(lane);
      if (!heldUp.has(lane))
        append(entries, lane, { seq, dueAt: Number(dueAt), attempts: Number(row[0]), id: row[1] ?? '', row });
    }
    return new Map([...entries].sort(([, [a]], [, [b]]) => (a?.dueAt ?? 0) - (b?.dueAt ?? 0)));
  }

  async remove(ask: Ask, entries: readonly BacklogEntry[]): Promise<void> {
    for (let from = 0; from < entries.length; from += PAGE_ROWS) {
      const some = entries.slice(from, from + PAGE_ROWS);
      await ask(`${this.#dialect.deleteByKey(this.#messages)} WHERE ${this.#matching(some)}`);
    }
  }

  async postpone(ask: Ask, failures: readonly FailedAttempt[]): Promise<void> {
    try {
      await this.#postpone(ask, failures);
    } catch (error) {
      if (!UNSTORABLE_TEXT.includes((Object(error) as { code?: unknown }).code)) throw error;
      const inAscii = failures.map((each) => ({ ...each, summary: each.summary.replace(/[^ -~]/gu, '?') }));
      await this.#postpone(ask, inAscii);
    }
  }

  async #postpone(ask: Ask, failures: readonly FailedAttempt[]): Promise<void> {
    const each = (valueOf: (failure: FailedAttempt) => string | number | boolean): string =>
      `CASE seq ${failures.map((failure) => `WHEN ${failure.entry.seq} THEN ${valueOf(failure).toString()}`).join(' ')} END`;
    await ask(
      `${this.#dialect.updateByKey(this.#messages)}
          SET attempts = ${each(({ entry }) => entry.attempts + 1)},
              retry_at = ${this.#dialect.now} + ${each(({ delay = 0 }) => Math.ceil(delay))},
              parked = ${each(({ delay }) => delay === undefined)},
              last_error = ${each(({ summary }) => this.#dialect.literal(summary))}
        WHERE ${this.#matching(failures.map(({ entry }) => entry))}`,
    );
  }

  async release(ask: Ask, lanes: readonly string[]): Promise<void> {
    await ask(
      `${this.#dialect.deleteByKey(this.#leases)} WHERE lane IN (${lanes.join()}) AND holder = '${this.#holder}'`,
    );
  }

  /** A relay that died after its lane's last message leaves a lease that nobody would take over. */
  async clearExpiredLeases(ask: Ask): Promise<void> {
    const isExpired = `expires_at < ${this.#dialect.now}`;
    // The leases are selected first and then deleted by key, as MySQL's `sql_safe_updates` demands.
    const lanes = await ask(`SELECT concat(lane) FROM ${this.#leases} WHERE ${isExpired} LIMIT ${PAGE_ROWS}`);
    if (lanes.length === 0) return;
    await ask(`${this.#dialect.deleteByKey(this.#leases)} WHERE lane IN (${lanes.join()}) AND ${isExpired}`);
  }

  /** A server that has restarted or failed over can give a `seq` out again, so the id must match too. */
  #matching(entries: readonly BacklogEntry[]): string {
    const ids = entries.map(({ id }) => (/^[\w-]+$/.test(id) ? `'${id}'` : this.#dialect.literal(id)));
    return `seq IN (${entries.map(({ seq }) => seq).join()}) AND id IN (${ids.join()})`;
  }
}

function append<T>(lists: Map<string, T[]>, lane: string, item: T): void {
  const list = lists.get(lane);
  if (list) list.push(item);
  else lists.set(lane, [item]);
}
