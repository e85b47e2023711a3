/** `sequelize.transaction()`, in its two forms. */
import type { TransactionOptions } from 'sequelize';
import { isolationOf } from '../orm/isolation';
import type { OrmTransactionOptions } from '../orm/joined-database';
import { commitError } from './errors';
import type { Handles } from './handles';
import type { Handle, Instance } from './internals';
import { OwnTransaction } from './own-transaction';

type Work<T> = (transaction: Handle) => PromiseLike<T> | T;

/** Runs `work` in a `'NESTED'` scope, which is current inside it. */
export async function runManaged<T>(
  handles: Handles<OwnTransaction>,
  options: TransactionOptions,
  work: Work<T>,
): Promise<T> {
  const { sequelize, database } = handles;
  let last: { readonly own: OwnTransaction; readonly working: Promise<T> } | undefined;
  let thrown: unknown;
  const attempt = async (own: OwnTransaction): Promise<T> => {
    try {
      if (options.deferrable) await own.start(options);
      const result = await inNamespace(sequelize, own.handle, work);
      const finishing = own.finishWork();
      if (finishing) await finishing;
      return result;
    } catch (error) {
      thrown = error;
      await own.failWork(error);
      throw error;
    }
  };

  try {
    const result = await handles.within(options.transaction, () =>
      database.transaction(scopeOptionsOf(sequelize, options), (transaction) => {
        const own = new OwnTransaction(handles, transaction, options, true);
        last = { own, working: attempt(own) };
        return last.working;
      }),
    );
    // DDL can end the scope before the callback has ended.
    return last?.own.hasLeftScope ? await last.working : result;
  } catch (error) {
    throw error === thrown ? error : commitError(sequelize, error);
  }
}

/** Opens a `'NESTED'` scope, which only statements that name it run in. */
export async function beginUnmanaged(
  handles: Handles<OwnTransaction>,
  options: TransactionOptions,
): Promise<Handle> {
  const { sequelize, database } = handles;
  const transaction = await handles.within(options.transaction, () =>
    database.begin(scopeOptionsOf(sequelize, options)),
  );
  const own = new OwnTransaction(handles, transaction, options, false);
  try {
    await own.start(options);
  } catch (error) {
    await transaction.rollback();
    throw error;
  }
  return own.handle;
}

function scopeOptionsOf(sequelize: Instance, options: TransactionOptions): OrmTransactionOptions {
  // A parent has applied Sequelize's default level already, or overridden it.
  const level =
    options.isolationLevel ?? (options.transaction ? undefined : sequelize.options.isolationLevel);
  return { isolation: isolationOf(level), readOnly: options.readOnly };
}

/** Keeps the namespace of `Sequelize.useCLS()` up to date, for code that reads it. */
function inNamespace<T>({ Sequelize }: Instance, handle: Handle, work: Work<T>): PromiseLike<T> | T {
  const namespace = Sequelize._cls;
  if (!namespace) return work(handle);
  let result!: PromiseLike<T> | T;
  namespace.run(() => {
    namespace.set('transaction', handle);
    result = work(handle);
  });
  return result;
}
