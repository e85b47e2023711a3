import { IllegalTransactionStateError } from '../../core/errors';
import { readOnlyOf } from '../orm/access-mode';
import { isolationOf } from '../orm/isolation';
import type { OrmTransactionOptions } from '../orm/joined-database';
import type { OrmTransaction } from '../orm/orm-transaction';
import { connectionIn, providerOf } from './connection';
import type { Callback, Connection, Driver, Instance, Internals, Props, Settings } from './internals';
import type { Wiring } from './wiring';

/** Where an instance comes from. One that has neither member takes a connection for each statement. */
export interface Origin {
  /** It is the handle of this transaction. */
  readonly parent?: { readonly transaction: OrmTransaction; readonly connection: Connection };
  /** It is from `connection()`. */
  readonly reserved?: { isMigrating: boolean };
}

type HandleClass = new (props: Props) => Instance;

const sendNothing = (): Promise<void> => Promise.resolve();

/** Runs Kysely's transactions as scopes. */
export class KyselyTransactions {
  readonly #internals: Internals;
  readonly #wiring: Wiring;
  readonly #takeOver: (handle: Instance, origin: Origin) => Instance;
  #Handle: HandleClass | undefined;

  constructor(
    internals: Internals,
    wiring: Wiring,
    takeOver: (handle: Instance, origin: Origin) => Instance,
  ) {
    this.#internals = internals;
    this.#wiring = wiring;
    this.#takeOver = takeOver;
  }

  /** Stands in for `db.transaction().execute(callback)`. */
  async run(db: Instance, origin: Origin, settings: Settings, callback: Callback): Promise<unknown> {
    const { props, TransactionBuilder } = this.#internals;
    const executor = db.getExecutor();
    const database = await this.#wiring.database();
    if (origin.reserved?.isMigrating && !database.currentScope)
      return database.migrate(() =>
        new TransactionBuilder({ ...props, ...settings, executor }).execute(callback),
      );

    const Handle = (this.#Handle ??= await this.#findHandleClass());
    return inParent(origin, () =>
      database.transaction(optionsOf(settings), async (transaction) => {
        const connection = await connectionFor(transaction, db, origin);
        const provider = providerOf(connectionIn(transaction, connection));
        const handle = new Handle({ ...props, executor: executor.withConnectionProvider(provider) });
        return callback(this.#takeOver(handle, { parent: { transaction, connection } }));
      }),
    );
  }

  /** Stands in for `db.startTransaction().execute()`. */
  async start(db: Instance, origin: Origin, settings: Settings): Promise<unknown> {
    const { props, ControlledTransactionBuilder } = this.#internals;
    const executor = db.getExecutor();
    const database = await this.#wiring.database();
    if (origin.reserved?.isMigrating && !database.currentScope)
      return database.migrate(() =>
        new ControlledTransactionBuilder({ ...props, ...settings, executor }).execute(),
      );

    const transaction = await inParent(origin, () => database.begin(optionsOf(settings)));
    try {
      const connection = await transaction.run(() => connectionFor(transaction, db, origin));
      return await new ControlledTransactionBuilder({
        ...props,
        driver: driverFor(transaction, props.driver),
        executor: executor.withConnectionProvider(providerOf(connectionIn(transaction, connection))),
      }).execute();
    } catch (error) {
      await transaction.rollback();
      throw error;
    }
  }

  /**
   * Gets Kysely's `Transaction` class from a transaction that sends nothing. Kysely's own handle would not do: its
   * statements wait for each other, so one that waits for a savepoint would block those inside that savepoint.
   */
  async #findHandleClass(): Promise<HandleClass> {
    const { props, TransactionBuilder } = this.#internals;
    const builder = new TransactionBuilder({
      ...props,
      driver: { beginTransaction: sendNothing, commitTransaction: sendNothing },
      executor: props.executor.withConnectionProvider(providerOf({} as Connection)),
    });
    return (await builder.execute((handle) => handle.constructor)) as HandleClass;
  }
}

function optionsOf({ isolationLevel, accessMode }: Settings): OrmTransactionOptions {
  return { isolation: isolationOf(isolationLevel), readOnly: readOnlyOf(accessMode) };
}

function inParent<T>({ parent }: Origin, action: () => T): T {
  return parent ? parent.transaction.run(action) : action();
}

/** The connection that `db` has already, or else a new one, which is released when the transaction ends. */
function connectionFor(transaction: OrmTransaction, db: Instance, origin: Origin): Promise<Connection> {
  if (origin.parent) return Promise.resolve(origin.parent.connection);
  return new Promise((resolve, reject) => {
    const keep = async (connection: Connection): Promise<void> => {
      resolve(connection);
      if (!origin.reserved) await transaction.scope.ended;
    };
    db.getExecutor().provideConnection(keep).catch(reject);
  });
}

/** The driver of one controlled transaction. Its savepoints are plain statements in the scope. */
function driverFor(transaction: OrmTransaction, driver: Driver): Partial<Driver> {
  let hasBegun = false;
  return {
    beginTransaction() {
      if (hasBegun) return Promise.reject(begunTwice());
      hasBegun = true;
      return sendNothing();
    },
    commitTransaction: () => transaction.commit(),
    rollbackTransaction: () => transaction.rollback(),
    savepoint: (...args) => driver.savepoint(...args),
    rollbackToSavepoint: (...args) => driver.rollbackToSavepoint(...args),
    releaseSavepoint: (...args) => driver.releaseSavepoint(...args),
  };
}

function begunTwice(): Error {
  return new IllegalTransactionStateError(
    'startTransaction() was called on a transaction from startTransaction(). Use its savepoint() instead.',
  );
}
