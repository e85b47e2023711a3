import { createHash } from 'node:crypto';
import { EMPTY, forkJoin, map, noop, type Observable, retry, Subscription, timeout, timer } from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import { listenFunctions } from '../../adapters/sql/sql-connection';
import type { Context } from '../../core/context/context';
import { subscribeIn } from '../../core/context/subscribers';
import { statement } from '../../core/statement/statement';
import { backoff } from '../../core/timing/backoff';
import type { ActiveTransaction } from '../../core/transaction/active-transaction';
import type { AtomicUnit } from '../../core/transaction/atomic-unit';
import type { Store } from './store';

const FIRST_PAUSE = 100;
const LONGEST_PAUSE = 10_000;

/** A connection that hears nothing for this long is replaced. It may be dead, or lead to a former primary. */
const LONGEST_SILENCE = 60_000;

/**
 * CockroachDB lacks `pg_notify`, and PostgreSQL can deny it. Finding that out by calling it would fail the transaction.
 */
const SELECT_IF_NOTIFY_WORKS =
  "SELECT 1 FROM pg_catalog.pg_proc WHERE proname = 'pg_notify' AND has_function_privilege(oid, 'EXECUTE')";

/** The relays of this process, for each adapter and table, so that every `Outbox` on these can wake them. */
const relaysOf = new WeakMap<TransactionAdapter, Map<string, Set<() => void>>>();

/** Whether an adapter's server takes notifications, once that is known. */
const canNotify = new WeakMap<TransactionAdapter, boolean>();

/**
 * Wakes relays at a commit. It calls those of this process, and if there are none, sends a NOTIFY to other processes.
 */
export class RelayNotifier {
  readonly #store: Store;
  readonly #relays: Set<() => void>;
  readonly #channel: string | undefined;
  readonly #unitsWithHook = new WeakSet<AtomicUnit>();

  constructor(store: Store, table: string, notify: boolean) {
    const { adapter } = store;
    const tables = relaysOf.get(adapter) ?? new Map<string, Set<() => void>>();
    this.#store = store;
    this.#relays = tables.get(table) ?? new Set();
    relaysOf.set(adapter, tables.set(table, this.#relays));
    const channel = `rxtx_outbox_${createHash('sha256').update(table).digest('hex').slice(0, 8)}`;
    this.#channel = notify && listenFunctions.has(adapter) ? channel : undefined;
  }

  /** Runs a statement in the active transaction, and has its commit wake the relays. Emits how many rows it wrote. */
  writeAndNotify(
    active: ActiveTransaction,
    sql: string,
    values: readonly (string | null)[],
  ): Observable<number> {
    const { suffix, before } = this.#arrangeWaking(active);
    const writing = this.#store.write(sql + suffix, values);
    // Both statements are queued now, so that the write keeps its position among the transaction's statements.
    return before ? forkJoin([before, writing]).pipe(map(([, count]) => count)) : writing;
  }

  /** Like `writeAndNotify`, but gives a query for a batch that is about to be queued in `context`. */
  queryAndNotify(
    active: ActiveTransaction,
    context: Context,
    sql: string,
    values: readonly (string | null)[],
  ): Observable<unknown> {
    const { adapter, dialect } = this.#store;
    const { scope } = active;
    const { suffix, before } = this.#arrangeWaking(active);
    const error = (cause: unknown): void => scope.abort(cause);
    if (before) subscribeIn(context, before, scope.teardown, { next: noop, complete: noop, error });
    return dialect.query(adapter, sql + suffix, values);
  }

  /** Has the commit wake this process's relays. Gives what notifies the others: a statement, or the end of one. */
  #arrangeWaking({ scope, unit }: ActiveTransaction): { suffix: string; before?: Observable<void> } {
    const { adapter } = this.#store;
    if (!this.#unitsWithHook.has(unit)) {
      this.#unitsWithHook.add(unit);
      scope.hooks.add('afterCommit', this.#wakeRelays, unit);
    }
    // PostgreSQL refuses to prepare a transaction that has notified.
    const mayNotify = this.#relays.size === 0 && unit.transaction.session.adapter === adapter;
    if (!this.#channel || !mayNotify || canNotify.get(adapter) === false) return { suffix: '' };
    const notify = `pg_notify('${this.#channel}', '')`;
    if (canNotify.has(adapter)) return { suffix: ` RETURNING ${notify}` };

    const before = statement(adapter, async (connection) => {
      const works = (await connection.ask(SELECT_IF_NOTIFY_WORKS)).length > 0;
      canNotify.set(adapter, works);
      if (works) await connection.ask(`SELECT ${notify}`);
    });
    return { suffix: '', before };
  }

  /**
   * Calls `wake` at each notification until the subscription ends. A lost connection is no error, since relays also
   * poll.
   */
  listen(wake: () => void): Subscription {
    const { adapter } = this.#store;
    const notices = (this.#channel && listenFunctions.get(adapter)?.(this.#channel)) || EMPTY;
    const subscription = notices
      .pipe(
        timeout({ first: acquireTimeoutOf(adapter), each: LONGEST_SILENCE }),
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

  readonly #wakeRelays = (): void => {
    for (const wake of this.#relays) wake();
  };
}
