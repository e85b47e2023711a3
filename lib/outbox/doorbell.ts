import { createHash } from 'node:crypto';
import { EMPTY, retry, Subscription, timer } from 'rxjs';
import type { TransactionAdapter } from '../adapter/adapter';
import { listeners } from '../sql/sql-connection';
import { backoff } from '../timing/backoff';
import type { Place } from '../transaction/place';
import type { Unit } from '../transaction/unit';

const FIRST_PAUSE = 100;
const LONGEST_PAUSE = 10_000;

/** The relays of this process, for each adapter and table, so that every `Outbox` on these can wake them. */
const relaysOf = new WeakMap<TransactionAdapter, Map<string, Set<() => void>>>();

/** Wakes relays at a commit: those of this process by a call, and where there are none, others by NOTIFY. */
export class Doorbell {
  readonly #adapter: TransactionAdapter;
  readonly #relays: Set<() => void>;
  readonly #channel: string | undefined;
  readonly #armed = new WeakSet<Unit>();

  constructor(adapter: TransactionAdapter, table: string, notify: boolean) {
    const tables = relaysOf.get(adapter) ?? new Map<string, Set<() => void>>();
    this.#adapter = adapter;
    this.#relays = tables.get(table) ?? new Set();
    relaysOf.set(adapter, tables.set(table, this.#relays));
    const channel = `rxtx_outbox_${createHash('sha256').update(table).digest('hex').slice(0, 8)}`;
    this.#channel = notify && listeners.has(adapter) ? channel : undefined;
  }

  /** Makes the transaction's commit ring. Gives a clause that the statement which writes must end with. */
  arm({ scope, unit }: Place): string {
    if (!this.#armed.has(unit)) {
      this.#armed.add(unit);
      scope.hooks.add('afterCommit', this.#ring, unit);
    }
    // PostgreSQL refuses to prepare a transaction that has notified.
    const mayNotify = this.#relays.size === 0 && unit.transaction.session.adapter === this.#adapter;
    return this.#channel && mayNotify ? ` RETURNING pg_notify('${this.#channel}', '')` : '';
  }

  /** Calls `wake` at each ring until the subscription ends. A lost connection is no error, since relays also poll. */
  listen(wake: () => void): Subscription {
    const notices = (this.#channel && listeners.get(this.#adapter)?.(this.#channel)) || EMPTY;
    const subscription = notices
      .pipe(
        retry({
          resetOnSuccess: true,
          delay: (_, attempt) => timer(backoff(attempt, FIRST_PAUSE, LONGEST_PAUSE)),
        }),
      )
      .subscribe(wake);
    this.#relays.add(wake);
    const whole = new Subscription(() => this.#relays.delete(wake));
    whole.add(subscription);
    return whole;
  }

  readonly #ring = (): void => {
    for (const wake of this.#relays) wake();
  };
}
