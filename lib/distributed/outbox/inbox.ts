import {
  catchError,
  concatMap,
  EMPTY,
  expand,
  map,
  type MonoTypeOperatorFunction,
  type Observable,
  of,
  reduce,
  tap,
  throwError,
} from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import type { Failure } from '../../core/errors';
import { checkOptions, type Checks, satisfying } from '../../core/options/checks';
import { aTableName } from '../../adapters/sql/sql-dialects';
import { unsubscribed } from '../../core/transaction/scope-errors';
import { FORMAT, inboxTable, type Table } from './tables';
import { aName } from './names';
import { Store } from './store';

/** The options of an `Inbox`. */
export interface InboxOptions {
  /** Sets this handler's ids apart from those of others that get the same messages. Default: `'default'`. */
  readonly consumer?: string | undefined;
  /** With a schema in front if need be. Default: `'rxtx_inbox'`. */
  readonly table?: string | undefined;
}

const CHECKS: Checks<InboxOptions> = { consumer: aName, table: aTableName };

const anAge = satisfying<number>(
  'milliseconds, from 0',
  (value) => typeof value === 'number' && value >= 0 && value <= Number.MAX_SAFE_INTEGER,
);

/** How many ids one transaction of `prune()` deletes. MariaDB turns a list of 1,000 into a join. */
const PRUNE_BATCH = 500;

/** Records the ids of messages in the transaction that handles them, so that a redelivery has no second effect. */
export class Inbox {
  readonly #store: Store;
  readonly #table: Table;
  readonly #consumer: string;

  /** `db` is a `PgAdapter` or a `MysqlAdapter`. */
  constructor(db: TransactionAdapter, options?: InboxOptions) {
    this.#store = new Store(db, 'Inbox');
    const { consumer = 'default', table = 'rxtx_inbox' } = checkOptions(options, CHECKS, 'Inbox options');
    this.#table = inboxTable(this.#store.family, table);
    this.#consumer = consumer;
  }

  /** The statements that create its table, for your own migration tool. */
  get ddl(): readonly string[] {
    return [...this.#table.ddl];
  }

  /** Creates its table unless it is there, and checks it, outside any transaction. Emits once. */
  setup(): Observable<void> {
    return this.#store.setUp([this.#table]);
  }

  /**
   * Records `id` in the subscriber's transaction, and emits whether it is new. If another open transaction has
   * recorded it, this waits for that one's outcome. It errors outside a transaction.
   */
  record(id: string): Observable<boolean> {
    const { dialect } = this.#store;
    const insert =
      `INSERT INTO ${this.#table.name} (consumer, id, format, received_at) ` +
      `VALUES (${dialect.placeholder(1)}, ${dialect.placeholder(2)}, ${FORMAT}, ${dialect.now})${dialect.onDuplicateClause}`;
    return this.#store
      .inCallersTransaction("An Inbox's record()", () =>
        this.#store.write(insert, [this.#consumer, aName(id, "message's id")]),
      )
      .pipe(
        map((count) => count > 0),
        catchError((error: unknown) => (dialect.isDuplicate(error) ? of(false) : throwError(() => error))),
      );
  }

  /**
   * Records `id`, and subscribes to the source only if it is new. It goes before `transactional()`. If the source
   * fails, or is cancelled before its first value, the transaction can only roll back.
   */
  once<T>(id: string): MonoTypeOperatorFunction<T> {
    return (source) =>
      this.#store.inCallersTransaction("An Inbox's once()", ({ unit }) => {
        // An id that committed without its work would make every redelivery skip that work.
        const forbidCommit = (failure: Failure): void => {
          unit.rollbackOnly ??= { by: 'scope', scopeName: 'inbox.once', failure };
        };
        let hasEmitted = false;
        return this.record(id).pipe(
          concatMap((isNew) => (isNew ? source : EMPTY)),
          tap({
            next: () => (hasEmitted = true),
            error: (error: unknown) => forbidCommit({ error }),
            unsubscribe: () => {
              if (!hasEmitted) forbidCommit({ error: unsubscribed() });
            },
          }),
        );
      });
  }

  /** Deletes this consumer's ids that were recorded more than `olderThan` ms ago, and emits how many. */
  prune(options: { olderThan: number }): Observable<number> {
    const { olderThan } = checkOptions<{ olderThan: number }>(
      options,
      { olderThan: anAge },
      'options of prune()',
    );
    const age = Math.ceil(anAge(olderThan, '"olderThan" in options of prune()'));
    const { dialect } = this.#store;
    const isOld = `consumer = ${dialect.literal(this.#consumer)} AND received_at <= ${dialect.now} - ${age}`;
    const batch = this.#store.onPrimary(
      dialect.deleteOldest(this.#store, this.#table.name, isOld, PRUNE_BATCH),
    );
    return batch.pipe(
      expand((count) => (count < PRUNE_BATCH ? EMPTY : batch)),
      reduce((total, count) => total + count),
    );
  }
}
