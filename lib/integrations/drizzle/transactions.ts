import { goesToTestTransaction } from '../../adapters/stand-in/in-test-transaction';
import { currentContext } from '../../core/context/context';
import { UnsupportedTransactionOptionError } from '../../core/errors';
import { runStatement } from '../../core/statement/statement';
import { readOnlyOf } from '../orm/access-mode';
import { aroundMethods } from '../orm/around-methods';
import { isolationOf } from '../orm/isolation';
import type { JoinedDatabase, OrmTransactionOptions } from '../orm/joined-database';
import type { OrmTransaction } from '../orm/orm-transaction';
import { cacheOf, type Handle, type Session, type Transact, type TransactionConfig } from './internals';

/** A prepared query that sends nothing. */
const UNSENT = {
  setToken: (): object => UNSENT,
  execute: (): Promise<void> => Promise.resolve(),
};

interface MysqlPool {
  getConnection(): Promise<{ connection: object }>;
}

/** Runs the transactions of one Drizzle instance as scopes. */
export class DrizzleTransactions {
  database: JoinedDatabase;
  readonly #session: Session;
  readonly #ownTransaction: Transact;

  constructor(session: Session, database: JoinedDatabase) {
    this.database = database;
    this.#session = session;
    this.#ownTransaction = session.transaction;
  }

  /** Stands in for `transaction()`, of the instance and of its handles. */
  async run(work: (handle: Handle) => unknown, config?: TransactionConfig): Promise<unknown> {
    const { database } = this;
    if (database.isMigrating) return this.#ownTransaction.call(this.#session, work, config);
    const options = optionsOf(config ?? {});
    // The server ignores DEFERRABLE in any other mode.
    const isDeferrable = config?.deferrable && options.readOnly && options.isolation === 'SERIALIZABLE';
    return database.transaction(options, async (transaction) => {
      if (isDeferrable) await setDeferrable(database, transaction);
      return work(await this.#handleFor(transaction));
    });
  }

  /**
   * Only Drizzle's own `transaction()` makes a handle. So that is run, with nothing to do, on a copy of the session
   * that drops the BEGIN and the COMMIT. The copy then sends the handle's statements to `transaction`.
   */
  async #handleFor(transaction: OrmTransaction): Promise<Handle> {
    const session = Object.create(this.#session) as Session;
    session.client = {};
    session.prepareQuery = () => UNSENT;
    const handle = (await this.#ownTransaction.call(session, (made) => made)) as Handle;

    session.prepareQuery = this.#session.prepareQuery;
    session.client = clientIn(transaction, this.#session.client);
    const cache = cacheOf(session);
    if (cache) session.cache = aroundMethods(cache, (call) => transaction.run(call));
    handle.transaction = session.transaction = (work, config) =>
      transaction.run(() => this.run(work, config));
    return handle;
  }
}

function optionsOf({
  isolationLevel,
  accessMode,
  withConsistentSnapshot,
}: TransactionConfig): OrmTransactionOptions {
  if (withConsistentSnapshot) {
    throw new UnsupportedTransactionOptionError(
      "A scope cannot begin with Drizzle's withConsistentSnapshot. Leave the option out: the snapshot is then " +
        "taken at the transaction's first read.",
    );
  }
  return { isolation: isolationOf(isolationLevel), readOnly: readOnlyOf(accessMode) };
}

/** `db.pool` would refuse this statement, so it goes to the adapter's connection. */
async function setDeferrable({ profile }: JoinedDatabase, { handle }: OrmTransaction): Promise<void> {
  if (!handle.isNew) {
    throw new UnsupportedTransactionOptionError(
      "Drizzle's deferrable cannot apply inside another transaction. Leave the option out, or begin it in " +
        "a scope with propagation 'NOT_SUPPORTED'.",
    );
  }
  if (goesToTestTransaction(profile.adapter)) return;
  const setDeferrable = (connection: object): Promise<unknown> =>
    (connection as { query(query: { text: string }): Promise<unknown> }).query({
      text: 'SET TRANSACTION DEFERRABLE',
    });
  await runStatement(profile.adapter, setDeferrable, currentContext());
}

/** `db.pool` with its statements in `transaction`. On MySQL, `iterator()` reads from a connection of it. */
function clientIn(transaction: OrmTransaction, pool: object): object {
  const bound = transaction.bind(pool);
  if (!('getConnection' in pool)) return bound;
  const getConnection: MysqlPool['getConnection'] = async () => {
    const { connection } = await (pool as MysqlPool).getConnection();
    return { connection: transaction.bind(connection) };
  };
  return Object.create(bound, { getConnection: { value: getConnection } }) as object;
}
