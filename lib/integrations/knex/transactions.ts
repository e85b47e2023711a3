import { UnsupportedTransactionOptionError } from '../../core/errors';
import { isolationOf } from '../orm/isolation';
import type { JoinedDatabase } from '../orm/joined-database';
import type { OrmTransaction } from '../orm/orm-transaction';
import { Attempt } from './attempt';
import {
  type Callback,
  type Client,
  type Handle,
  type KnexTransaction,
  ownTransactionOf,
  type TransactionConfig,
} from './internals';

/** The transaction on whose handle another is begun. */
interface Parent {
  readonly transaction: OrmTransaction;
  readonly handle: Handle;
  /** The client that has the pool. */
  readonly root: Client;
}

const sendNothing = (): Promise<void> => Promise.resolve();

/** Runs the transactions of one Knex instance as scopes. */
export class KnexTransactions {
  database: JoinedDatabase;

  constructor(database: JoinedDatabase) {
    this.database = database;
  }

  /** Changes the client of the instance or, with `parent`, that of a handle. */
  takeOver(client: Client, parent?: Parent): void {
    const begin = this.#begin.bind(this);
    client.transaction = function (callback, config) {
      return begin(this, callback, config, parent);
    };
    client.assertCanCancelQuery = refuseCancel;
  }

  /**
   * Knex still makes the transaction object and the handle, so its events and `userParams` work. But it sends no
   * BEGIN or SAVEPOINT, and its callback only hands the handle over.
   */
  #begin(
    client: Client,
    callback: Callback,
    config: TransactionConfig | undefined,
    parent: Parent | undefined,
  ): KnexTransaction {
    const { database } = this;
    const create = (given: Callback): KnexTransaction => ownTransactionOf(client).call(client, given, config);
    if (!parent && database.isMigrating)
      return create((handle) => ((handle.client.assertCanCancelQuery = refuseCancel), callback(handle)));

    let receive: Callback;
    const own = create((handle) => void receive(handle));
    own.begin = own.savepoint = sendNothing;
    own.acquireConnection = async (_config, start) => {
      if (config?.connection) throw givenConnection();
      const root = parent?.root ?? client;

      const handleFor = async (transaction: OrmTransaction): Promise<Handle> => {
        const connection = await root.acquireConnection();
        void transaction.scope.ended.then(() => root.releaseConnection(connection));
        // A scope that has ended may have been followed by another attempt, which `receive` belongs to.
        transaction.scope.requireAcceptingScope();
        connection.__knexTxId = own.txid;
        const handle = await new Promise<Handle>((resolve, reject) => {
          receive = resolve;
          start(transaction.bind(connection)).catch(reject);
        });
        if (parent) handle.parentTransaction = parent.handle;
        this.takeOver(handle.client, { transaction, handle, root });
        return handle;
      };
      const run = (): Promise<unknown> => runAttempts(database, own, handleFor, callback);
      return parent ? parent.transaction.run(run) : run();
    };
    return own;
  }
}

/** There is more than one attempt only if the manager's defaults have `retry`. */
async function runAttempts(
  database: JoinedDatabase,
  own: KnexTransaction,
  handleFor: (transaction: OrmTransaction) => Promise<Handle>,
  callback: Callback,
): Promise<unknown> {
  let last: Attempt | undefined;
  own.isCompleted = () => last?.isCompleted ?? false;
  const options = { isolation: isolationOf(own.isolationLevel), readOnly: own.readOnly };
  await database.transaction(options, async (transaction) => {
    // Work that was ended by hand may lie outside the callback, so calling that again would not repeat it.
    if (last?.isManual) return undefined;
    const attempt = (last = new Attempt(transaction, own.doNotRejectOnRollback === true));
    return attempt.run(await handleFor(transaction), callback);
  });
  return last?.outcome;
}

function refuseCancel(): never {
  throw new UnsupportedTransactionOptionError(
    'Knex cannot cancel a statement on db.pool, so timeout() cannot have cancel: true. Run the statement in a ' +
      'scope with a timeout, which cancels it.',
  );
}

function givenConnection(): Error {
  return new UnsupportedTransactionOptionError(
    "Knex's transaction is a scope, which takes its own connection. Leave the connection option out.",
  );
}
