import type { CollectionOptions, Document, MongoClient } from 'mongodb';
import type { Observable } from 'rxjs';
import type {
  AdapterConnection,
  TransactionAdapter,
  TransactionDefinition,
} from '../../core/adapter/adapter';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import { currentContext } from '../../core/context/context';
import { aString, invalid } from '../../core/options/checks';
import type { Isolation } from '../../core/options/options';
import { type Emitted, lend } from '../../core/statement/lend';
import { activeTransactionIn } from '../../core/transaction/active-transaction';
import { bindCollection } from './bind-collection';
import { hasLabel, TRANSIENT } from './driver-errors';
import type { MongoCollection } from './mongo-collection';
import { MongoConnection } from './mongo-connection';
import {
  defaultIsolationOf,
  type MongoAdapterOptions,
  type MongoSettings,
  READ_LEVELS,
  toSettings,
} from './mongo-options';

/** A `MongoClient` of any copy of the driver. Mongoose may bring its own, whose types match no other. */
interface AnyClient {
  startSession(): object;
  db(): object;
}

/**
 * MongoDB through your own `MongoClient`, which it never closes. Make one adapter for each client:
 * an operation joins the transactions of its own adapter only.
 */
export class MongoAdapter<Client extends AnyClient = MongoClient> implements TransactionAdapter {
  readonly name: string = 'MongoDB';
  readonly isolationLevels: readonly Isolation[] = [...READ_LEVELS.keys()];
  readonly defaultIsolation: Isolation;
  readonly acquireTimeout: number;
  readonly requireTransaction: boolean;
  readonly #client: MongoClient;
  readonly #settings: MongoSettings;
  /** This adapter, typed with the connection that stays out of the public types. */
  // eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- connect() gives nothing else
  readonly #self = this as TransactionAdapter as TransactionAdapter<MongoConnection>;

  constructor(client: Client, options?: MongoAdapterOptions) {
    if (!isClient(client)) throw invalid('first argument of new MongoAdapter()', client, 'a MongoClient');
    this.#client = client;
    this.#settings = toSettings(options);
    this.defaultIsolation = defaultIsolationOf(client, this.#settings);
    this.acquireTimeout = acquireTimeoutOf(this.#settings);
    this.requireTransaction = this.#settings.requireTransaction ?? false;
  }

  /** A collection whose methods cannot miss the transaction. The database defaults to the client's. */
  collection<T extends Document = Document>(name: string, databaseName?: string): MongoCollection<T> {
    aString(name, 'name of collection()');
    if (databaseName !== undefined) aString(databaseName, 'database name of collection()');
    const database = this.#client.db(databaseName);
    const { readConcern, writeConcern, readPreference } = this.#settings;
    const given = Object.entries({ readConcern, writeConcern, readPreference }).filter(([, value]) => value);
    return bindCollection(this.#self, {
      outside: database.collection(name, Object.fromEntries(given) as CollectionOptions),
      inside: database.collection(name, { readPreference: 'primary' }),
    });
  }

  /**
   * Lends the session to `callback`, as one statement, for Mongoose or the rest of the driver. Pass it to
   * every operation, and await each before the next. Emits what the callback returns: a value, a Promise's
   * result or an Observable's values.
   */
  use<Result>(
    callback: (session: ReturnType<Client['startSession']>) => Result,
  ): Observable<Emitted<Result>> {
    const transactionOfCaller = (): TransactionDefinition | undefined =>
      activeTransactionIn(currentContext(), this)?.unit.transaction.definition;
    return lend(
      this.#self,
      (connection, whyRefused) => connection.lend(whyRefused, transactionOfCaller),
      callback as (session: object) => Result,
    );
  }

  /** For the manager: makes a session. It holds no socket, so there is nothing to wait for. */
  connect(): Promise<AdapterConnection> {
    return Promise.resolve(new MongoConnection(this.#client, this.#settings));
  }

  /** Whether `error` has the label `TransientTransactionError`, which `retry` repeats by default. */
  isTransient(error: unknown): boolean {
    return hasLabel(error, TRANSIENT);
  }
}

function isClient(value: unknown): value is MongoClient {
  const client = value as Partial<MongoClient> | null | undefined;
  // Mongoose and its connections have startSession() too.
  return typeof client?.startSession === 'function' && typeof client.db === 'function';
}
