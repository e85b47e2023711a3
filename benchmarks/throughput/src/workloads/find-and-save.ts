import type { OpenContender } from '../contenders/contender.js';
import type { Order } from './orders.js';

/** What the ORMs map of the table `account`. */
export interface Account {
  id: number;
  balance: number;
}

/** `Handle` is what the ORM's statements are made on, or are given, to run in the transaction. */
export interface OrmClient<Handle> {
  /** Finds both accounts, changes their balances and saves them. All contenders of an ORM have the same one. */
  readonly transfer: (handle: Handle, order: Order) => Promise<void>;
  readonly transaction: (work: (handle: Handle) => Promise<void>) => Promise<unknown>;
  readonly close: () => Promise<unknown>;
}

const ABANDONED = new Error('The transfer was abandoned.');

/** A contender whose transfer goes through an ORM's entities or query builder. */
export function findAndSave<Handle>({ transfer, transaction, close }: OrmClient<Handle>): OpenContender {
  return {
    workloads: { transfer: (order) => transaction((handle) => transfer(handle, order)) },

    // It fails after both saves, because an ORM may send them as one statement, which needs no transaction.
    async abandonTransfer(order) {
      const outcome = await transaction(async (handle) => {
        await transfer(handle, order);
        throw ABANDONED;
      }).then(
        () => new Error('a transfer that was abandoned reported no error'),
        (error: unknown) => error,
      );
      if (outcome !== ABANDONED) throw outcome;
    },

    close,
  };
}
