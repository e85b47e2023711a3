import { IllegalTransactionStateError } from '../../core/errors';
import {
  type Builder,
  CALLER,
  type Callback,
  type Instance,
  type Internals,
  type Settings,
} from './internals';
import { KyselyTransactions, type Origin } from './transactions';
import type { Wiring } from './wiring';

/** The methods that make another instance. Each version of Kysely has some of them. */
const DERIVING = [
  'withPlugin',
  'withoutPlugins',
  'withSchema',
  'withTables',
  '$extendTables',
  '$omitTables',
  '$pickTables',
];

/** What `transaction()` and `startTransaction()` return. */
class TransactionBuilder implements Builder {
  readonly #execute: (settings: Settings, callback: Callback) => Promise<unknown>;
  readonly #settings: Settings;

  constructor(
    execute: (settings: Settings, callback: Callback) => Promise<unknown>,
    settings: Settings = {},
  ) {
    this.#execute = execute;
    this.#settings = settings;
  }

  setAccessMode(accessMode: string): TransactionBuilder {
    return new TransactionBuilder(this.#execute, { ...this.#settings, accessMode });
  }

  setIsolationLevel(isolationLevel: string): TransactionBuilder {
    return new TransactionBuilder(this.#execute, { ...this.#settings, isolationLevel });
  }

  execute(callback: Callback): Promise<unknown> {
    return this.#execute(this.#settings, callback);
  }
}

/** The joined instances that share one driver: the first, those derived from it, and the handles. */
export class KyselyInstances {
  readonly wiring: Wiring;
  readonly #transactions: KyselyTransactions;
  readonly #origins = new WeakMap<Instance, Origin>();

  constructor(internals: Internals, wiring: Wiring) {
    this.wiring = wiring;
    this.#transactions = new KyselyTransactions(internals, wiring, (db, origin) => this.takeOver(db, origin));

    const { driver, executor } = internals.props;
    // Apart from migrations, only an instance that has not been taken over still comes here.
    const begin = driver.beginTransaction.bind(driver);
    driver.beginTransaction = async (...args) => {
      if (!(await wiring.database()).isMigrating) throw derivedBeforeJoin();
      return begin(...args);
    };

    // The Migrator is made apart from the instance, and shows itself only by taking this lock.
    const { adapter } = executor;
    const acquireLock = adapter.acquireMigrationLock.bind(adapter);
    adapter.acquireMigrationLock = (db, ...args) => {
      const reserved = this.#origins.get(db)?.reserved;
      if (reserved) reserved.isMigrating = true;
      return acquireLock(db, ...args);
    };
  }

  /** Has `db` run its transactions as scopes, and pass that on to each instance that it makes. */
  takeOver(db: Instance, origin: Origin): Instance {
    if (this.#origins.has(db)) return db;
    this.#origins.set(db, origin);
    const transactions = this.#transactions;
    const connection = db.connection.bind(db);

    replace(db, 'transaction', () => {
      return new TransactionBuilder((settings, callback) => transactions.run(db, origin, settings, callback));
    });
    replace(db, 'startTransaction', () => {
      return new TransactionBuilder((settings) => transactions.start(db, origin, settings));
    });
    replace(db, 'connection', () => this.#reserving(connection()));
    for (const name of DERIVING) {
      const derive = Reflect.get(db, name) as ((...args: unknown[]) => Instance) | undefined;
      if (derive) replace(db, name, (...args) => this.takeOver(derive.apply(db, args), origin));
    }
    return db;
  }

  #reserving(builder: Builder): Builder {
    const execute = builder.execute.bind(builder);
    builder.execute = (callback, ...options) =>
      execute((db) => callback?.(this.takeOver(db, { reserved: { isMigrating: false } })), ...options);
    return builder;
  }
}

function derivedBeforeJoin(): Error {
  return new IllegalTransactionStateError(
    `A transaction was begun on a Kysely instance that was derived before ${CALLER}, as by withSchema(). It ` +
      `would not be current in its callback. Derive the instance after that call, or pass it to ${CALLER} too.`,
  );
}

/** Like a class's method, it is not enumerable. */
function replace(db: Instance, name: string, value: (...args: unknown[]) => unknown): void {
  Object.defineProperty(db, name, { value, writable: true, configurable: true });
}
