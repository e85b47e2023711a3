/** The members of Knex that are not public and that the integration relies on. `clientOf` checks them. */
import { noop } from 'rxjs';
import { invalid } from '../../core/options/checks';
import { cannotJoin } from '../orm/find-database';

export const CALLER = 'joinKnex()';

/** A connection from `db.pool`, with the mark by which Knex's events name its transaction. */
export interface Connection {
  __knexTxId?: string;
}

/** The `trx` that a transaction's callback gets. */
export interface Handle {
  readonly client: Client;
  commit: (value?: unknown) => Promise<void>;
  rollback: (error?: unknown) => Promise<void>;
  isCompleted: () => boolean;
  executionPromise: Promise<unknown>;
  parentTransaction?: Handle;
}

export type Callback = (handle: Handle) => unknown;

export interface TransactionConfig {
  readonly connection?: unknown;
}

/** What `knex.transaction(callback)` returns. It starts a microtask later, by calling `acquireConnection`. */
export interface KnexTransaction {
  readonly txid: string;
  readonly isolationLevel?: string;
  readonly readOnly?: boolean;
  readonly doNotRejectOnRollback?: boolean;
  /** Its outcome is the transaction's. `start` calls `begin` or `savepoint`, and then the callback. */
  acquireConnection: (
    config: unknown,
    start: (connection: Connection) => Promise<unknown>,
  ) => Promise<unknown>;
  begin: () => Promise<unknown>;
  savepoint: () => Promise<unknown>;
  isCompleted: () => boolean;
}

export type Transact = (
  this: Client,
  callback: Callback,
  config?: TransactionConfig,
  outer?: KnexTransaction | null,
) => KnexTransaction;

/** `knex.client`. A handle has one of its own, and `withUserParams()` copies one with its own properties. */
export interface Client {
  readonly driverName?: string;
  readonly config: {
    readonly connectionPool?: unknown;
    readonly searchPath?: unknown;
    readonly pool?: { readonly afterCreate?: unknown };
  };
  readonly connectionSettings: { database?: string };
  readonly _ownsPool?: boolean;
  readonly wrapNativePool?: unknown;
  transaction: Transact;
  initializePool: (this: Client, config?: Client['config']) => void;
  assertCanCancelQuery: () => void;
  acquireConnection(): Promise<Connection>;
  releaseConnection(connection: Connection): unknown;
}

/** The `transaction` of the client's class, whatever has been put on the client itself. */
export function ownTransactionOf(client: Client): Transact {
  return (Object.getPrototypeOf(client) as Client).transaction;
}

/** The client of a Knex instance. */
export function clientOf(orm: unknown): Client {
  const { client, isTransaction } = (typeof orm === 'function' ? orm : {}) as {
    client?: Partial<Client>;
    isTransaction?: boolean;
  };
  if (typeof client?.transaction !== 'function' || !client.config)
    throw invalid(`first argument of ${CALLER}`, orm, 'what knex() returns');
  if (isTransaction) throw cannotJoin(CALLER, 'It is a transaction. Give it what knex() returns.');
  if (typeof client.wrapNativePool !== 'function' || !hasTransactionHooks(client as Client)) {
    throw cannotJoin(
      CALLER,
      'This version of Knex is not supported. Use one in the peer range, which starts at 3.3.',
    );
  }
  return client as Client;
}

/** Looks at a transaction that is kept from starting. */
function hasTransactionHooks(client: Client): boolean {
  const sample: Partial<KnexTransaction> & Partial<Promise<unknown>> = ownTransactionOf(client).call(
    client,
    () => Promise.resolve(),
  );
  const hooks = [sample.acquireConnection, sample.begin, sample.savepoint, sample.isCompleted];
  sample.acquireConnection = () => Promise.resolve();
  void sample.catch?.(noop);
  return hooks.every((hook) => typeof hook === 'function');
}
