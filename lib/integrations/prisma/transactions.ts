/** Makes each `$transaction()` a scope. */
import { noop } from 'rxjs';
import type { Scope } from '../../core/transaction/scope';
import { isolationOf } from '../orm/isolation';
import type { OrmTransaction } from '../orm/orm-transaction';
import { NO_LIMITS } from './engine';
import type { Client, PrismaTransactionOptions, RequestTransaction } from './internals';
import type { Joined } from './joined';
import { markFor, runMarked } from './requests';
import { limitsOf, startClock } from './time-limits';

export function joinTransactions(client: Client, joined: Joined): void {
  const defaults = client._engineConfig.transactionOptions;
  /** The real transactions that this client began, which have taken its defaults or overridden them. */
  const begun = new WeakSet<Scope>();

  async function transact(
    given: PrismaTransactionOptions | undefined,
    work: (transaction: OrmTransaction) => unknown,
  ): Promise<unknown> {
    const { database, defaultTimeout } = joined;
    const outer = database.currentScope?.owner;
    const level = given?.isolationLevel ?? (outer && begun.has(outer) ? undefined : defaults.isolationLevel);
    const limits = limitsOf(given, outer ? undefined : { client: defaults, manager: defaultTimeout });
    // Loading the query compiler takes a while, which must not count against the timeout.
    if (!outer) await client._engine.start();
    const { timeout, maxWait } = limits;
    return database.transaction({ isolation: isolationOf(level), timeout }, (transaction) => {
      if (!outer) begun.add(transaction.scope);
      if (!maxWait) return work(transaction);
      return startClock(database.profile.adapter, transaction.scope, maxWait, limits.afterWait).then(() =>
        work(transaction),
      );
    });
  }

  client._transactionWithCallback = function ({ callback, options }) {
    return runMarked(markOf(this), () =>
      transact(options, (transaction) =>
        callback(this._createItxClient(markFor(transaction), '', { stack: [] })),
      ),
    );
  };

  const sendBatch = client._transactionWithArray;
  client._transactionWithArray = function ({ promises, options }) {
    return runMarked(markOf(this), () =>
      transact(options, () => sendBatch.call(this, { promises, options: NO_LIMITS })),
    );
  };
}

/** The mark that `client` puts on its operations, if it is the handle of a transaction. */
function markOf(client: Client): RequestTransaction | undefined {
  let mark: RequestTransaction | undefined;
  const probe = client._createPrismaPromise((transaction) => {
    mark = transaction;
    return Promise.resolve();
  });
  void probe.then(noop);
  return mark;
}
