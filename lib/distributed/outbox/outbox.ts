import { randomUUID } from 'node:crypto';
import { concatMap, map, type Observable, of } from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { Supervisor } from '../../core/connection/supervisor';
import { Context, runIn } from '../../core/context/context';
import { observerFor } from '../../core/context/subscribers';
import { aBoolean, aFunction, checkOptions, type Checks, satisfying } from '../../core/options/checks';
import { aTableName } from '../../adapters/sql/sql-dialects';
import { Batchable, LateBatchable } from '../../core/statement/batchable';
import { type ActiveTransaction, activeTransactionIn } from '../../core/transaction/active-transaction';
import { ColdObservable } from '../../core/transaction/cold-observable';
import { Backlog } from './backlog';
import type { Handler } from './dispatcher';
import { measureBacklog, type OutboxBacklog } from './measure-backlog';
import { RelayNotifier } from './relay-notifier';
import { FORMAT, laneOf, leaseTable, messageTable, type Table } from './tables';
import {
  decode,
  encode,
  type EncodedMessage,
  messageColumns,
  type NewMessage,
  type OutboxMessage,
  type ParkedMessage,
} from './message';
import { aName } from './names';
import { Relay } from './relay';
import { type RelayOptions, relaySettings } from './relay-options';
import { Store } from './store';

/** The options of an `Outbox`. */
export interface OutboxOptions {
  /** With a schema in front if need be. A second table has `_lease` after this name. Default: `'rxtx_outbox'`. */
  readonly table?: string | undefined;
  /** On PostgreSQL, whether commits wake other processes' relays by NOTIFY. Turn it off behind a pooler. Default: true. */
  readonly notify?: boolean | undefined;
}

const CHECKS: Checks<OutboxOptions> = { table: aTableName, notify: aBoolean };

const aWholeNumber = satisfying<number>(
  'a whole number from 0',
  (value) => Number.isSafeInteger(value) && (value as number) >= 0,
);

/**
 * Messages that are stored in the transaction which causes them, and delivered once that has committed:
 * at least once, and in order within a key.
 */
export class Outbox<Payload = unknown> {
  readonly #store: Store;
  readonly #messages: Table;
  readonly #leases: Table;
  readonly #notifier: RelayNotifier;
  readonly #relays = new Supervisor();

  /** `db` is a `PgAdapter` or a `MysqlAdapter`. */
  constructor(db: TransactionAdapter, options?: OutboxOptions) {
    this.#store = new Store(db, 'Outbox');
    const { table = 'rxtx_outbox', notify = true } = checkOptions(options, CHECKS, 'Outbox options');
    this.#messages = messageTable(this.#store.family, table);
    this.#leases = leaseTable(this.#store.family, table);
    this.#notifier = new RelayNotifier(this.#store, table, notify);
  }

  /** The statements that create its tables, for your own migration tool. */
  get ddl(): readonly string[] {
    return [...this.#messages.ddl, ...this.#leases.ddl];
  }

  /** Creates its tables unless they are there, and checks them, outside any transaction. Emits once. */
  setup(): Observable<void> {
    return this.#store.setUp([this.#messages, this.#leases]);
  }

  /**
   * Stores a message in the subscriber's transaction, and emits its id. It errors outside a transaction, and for a
   * message that could not be delivered as it is at this call. It can be a statement of its adapter's `batch()`.
   */
  add(message: NewMessage<Payload>): Observable<string> {
    const { adapter, dialect } = this.#store;
    let encoded: EncodedMessage;
    try {
      encoded = encode(message);
    } catch (error) {
      const fail = (): never => {
        throw error;
      };
      return new Batchable<string>(adapter, new LateBatchable(fail), fail);
    }
    const { topic, key, headers, payload, size } = encoded;
    const insert =
      `INSERT INTO ${this.#messages.name} (format, created_at, lane, size, id, topic, message_key, headers, payload) ` +
      `VALUES (${FORMAT}, ${dialect.now}, ${[1, 2, 3, 4, 5, 6, 7].map((position) => dialect.placeholder(position)).join(', ')})`;
    const valuesFor = (id: string): (string | null)[] => [
      laneOf(key ?? id),
      String(size),
      id,
      topic,
      key ?? null,
      headers,
      payload,
    ];
    const alone = this.#store.inCallersTransaction('add()', (active) => {
      const id = randomUUID();
      return this.#notifier.writeAndNotify(active, insert, valuesFor(id)).pipe(map(() => id));
    });
    const inBatch = new LateBatchable((context) => {
      const id = randomUUID();
      const active = activeTransactionIn(context, adapter) as ActiveTransaction;
      return { query: this.#notifier.queryAndNotify(active, context, insert, valuesFor(id)), result: id };
    });
    return new Batchable<string>(adapter, inBatch, (subscriber) => void alone.subscribe(subscriber));
  }

  /**
   * While it is subscribed, gives each committed message to `handler`, outside any transaction, and emits it once
   * it is handled and out of the table. It outlives a failing handler or database, but not a missing table
   * or the end of its pool.
   */
  relay(
    handler: (message: OutboxMessage<Payload>) => unknown,
    options?: RelayOptions,
  ): Observable<OutboxMessage<Payload>> {
    const checked = aFunction<Handler>(handler, 'first argument of relay()');
    const settings = relaySettings(options);
    const store = this.#store;
    return new ColdObservable<OutboxMessage>((subscriber) => {
      const backlog = new Backlog(store.dialect, this.#messages.name, this.#leases.name);
      const relay = new Relay({
        store,
        backlog,
        handler: checked,
        settings,
        observer: observerFor(subscriber),
      });
      subscriber.add(() => relay.stop());
      this.#relays.hold();
      runIn(Context.EMPTY, () => {
        subscriber.add(this.#notifier.listen(() => relay.wake()));
        void relay.run().then(() => this.#relays.release());
      });
    }) as Observable<OutboxMessage<Payload>>;
  }

  /** Resolves when its relays are unsubscribed and have saved their results. Await it before you end the pool. */
  drain(): Promise<void> {
    return this.#relays.drain();
  }

  /** Emits how many messages wait, for how long, and how many are parked. It reads outside any transaction. */
  backlog(): Observable<OutboxBacklog> {
    return this.#store.onOwnConnection((ask) =>
      measureBacklog(ask, this.#store.dialect, this.#messages.name),
    );
  }

  /** Emits a list of the parked messages, oldest first. By default it has the first 100. */
  parked(page?: {
    limit?: number | undefined;
    offset?: number | undefined;
  }): Observable<ParkedMessage<Payload>[]> {
    const checks = { limit: aWholeNumber, offset: aWholeNumber };
    const { limit = 100, offset = 0 } = checkOptions<{ limit: number; offset: number }>(
      page,
      checks,
      'options of parked()',
    );
    const { dialect } = this.#store;
    const rows = this.#store.select(
      `SELECT ${dialect.fullText('last_error')}, ${messageColumns(dialect)} FROM ${this.#messages.name}
        WHERE parked = true ORDER BY seq LIMIT ${limit} OFFSET ${offset}`,
    );
    return this.#store
      .inTransaction(rows)
      .pipe(
        map((found) =>
          found.map(
            ([lastError = '', ...row]) =>
              ({ ...decode(row, parseOrKeep), lastError }) as ParkedMessage<Payload>,
          ),
        ),
      );
  }

  /** Gives a parked message all its attempts again. Emits whether one with that id was parked. */
  replay(id: string): Observable<boolean> {
    return this.#unpark(
      'replay()',
      id,
      `UPDATE ${this.#messages.name} SET parked = false, attempts = 0, retry_at = 0`,
    );
  }

  /** Deletes a parked message, so that its key goes on without it. Emits whether one with that id was parked. */
  discard(id: string): Observable<boolean> {
    return this.#unpark('discard()', id, `DELETE FROM ${this.#messages.name}`);
  }

  #unpark(caller: string, id: string, change: string): Observable<boolean> {
    aName(id, `id of ${caller}`);
    const store = this.#store;
    const isTarget = `parked = true AND id = ${store.dialect.literal(id)}`;
    // The row is selected first and then changed by key, since MySQL would lock every row that the change scanned.
    const changed = store
      .select(`SELECT concat(seq) FROM ${this.#messages.name} WHERE ${isTarget} LIMIT 1`)
      .pipe(
        map((rows) => rows[0]?.[0]),
        concatMap((seq) =>
          seq === undefined
            ? of(0)
            : store.inCallersTransaction(caller, (active) =>
                this.#notifier.writeAndNotify(
                  active,
                  `${change} WHERE seq = ${store.dialect.placeholder(1)} AND parked = true`,
                  [seq],
                ),
              ),
        ),
      );
    return store.onPrimary(changed).pipe(map((count) => count > 0));
  }
}

/** A row that was damaged by hand must not hide the others. */
function parseOrKeep(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return json;
  }
}
