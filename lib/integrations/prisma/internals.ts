/**
 * The members of Prisma that the integration needs and that Prisma does not publish. Its extensions will not do: they
 * make a new client, see neither its batching nor its implicit transactions, and get errors without the driver's.
 */
import { invalid } from '../../core/options/checks';
import { cannotJoin } from '../orm/find-database';

export const CALLER = 'joinPrisma()';

/** The options of `$transaction()`, and the client's `transactionOptions`. */
export interface PrismaTransactionOptions {
  readonly isolationLevel?: string | undefined;
  readonly timeout?: number | undefined;
  readonly maxWait?: number | undefined;
}

/** The transaction that an operation is marked with: an interactive one, or that of `$transaction([...])`. */
export interface RequestTransaction {
  readonly kind: 'itx' | 'batch';
  readonly id: string | number;
  readonly payload?: unknown;
}

/** One operation, on its way from a model to the engine. */
export interface Request {
  readonly transaction?: RequestTransaction | undefined;
}

/** Collects the requests of one tick into batches. */
export interface DataLoader {
  readonly options: object;
  request(request: Request): Promise<unknown>;
}

export interface RequestHandler {
  dataloader: Pick<DataLoader, 'request'>;
  /** Throws the error that the user gets. */
  handleRequestError(details: { readonly error: unknown }): never;
}

export interface EngineConfig {
  readonly adapter?: DriverAdapterFactory | undefined;
  readonly previewFeatures?: readonly string[];
  readonly transactionOptions: PrismaTransactionOptions;
  readonly logEmitter: { emit(level: string, event: { readonly query?: string }): boolean };
}

export interface Engine {
  start(): Promise<void>;
  stop(): Promise<void>;
}

/** A client, an extension of one, or the handle of a transaction. All inherit from `_originalClient`. */
export interface Client {
  readonly _originalClient: Client;
  readonly _engineConfig: EngineConfig;
  readonly _requestHandler: RequestHandler & { readonly dataloader: DataLoader };
  _engine: Engine;
  _request: (this: Client, request: Request) => Promise<unknown>;
  _transactionWithCallback: (
    this: Client,
    call: { callback: (handle: Client) => unknown; options?: PrismaTransactionOptions | undefined },
  ) => Promise<unknown>;
  _transactionWithArray: (
    this: Client,
    call: { promises: unknown; options?: PrismaTransactionOptions | undefined },
  ) => Promise<unknown>;
  _createItxClient(transaction: RequestTransaction, scopeId: string, state: { stack: string[] }): Client;
  _createPrismaPromise(start: (transaction?: RequestTransaction) => Promise<void>): PromiseLike<void>;
}

/** What `new PrismaPg()` and `new PrismaMariaDb()` give. Only the former has `externalPool` and `config`. */
export interface DriverAdapterFactory {
  readonly provider: string;
  readonly adapterName: string;
  readonly externalPool?: unknown;
  readonly config?: unknown;
  connect(): Promise<DriverAdapter>;
}

export interface Queryable {
  readonly provider: string;
  readonly adapterName: string;
  queryRaw(query: { readonly sql: string }): Promise<{ columnNames: string[]; rows: unknown[] }>;
  executeRaw(query: { readonly sql: string }): Promise<number>;
}

export interface DriverTransaction extends Queryable {
  /** With this, Prisma calls `commit()` and `rollback()`, and sends no statement for them. */
  readonly options: { readonly usePhantomQuery: true };
  commit(): Promise<void>;
  rollback(): Promise<void>;
}

/** A connected driver adapter. `client` and `onError` are its protected members. */
export interface DriverAdapter extends Queryable {
  readonly client: object;
  /** Throws a driver's error in the form from which Prisma makes its own. */
  onError(error: unknown): never;
  startTransaction(isolation?: string): Promise<DriverTransaction>;
  getConnectionInfo(): object;
  dispose(): Promise<void>;
}

const CLIENT_MEMBERS = {
  '_engine.start': 'function',
  '_engine.stop': 'function',
  '_engineConfig.logEmitter.emit': 'function',
  '_engineConfig.transactionOptions': 'object',
  '_requestHandler.dataloader.options': 'object',
  '_requestHandler.dataloader.request': 'function',
  '_requestHandler.handleRequestError': 'function',
  _request: 'function',
  _transactionWithCallback: 'function',
  _transactionWithArray: 'function',
  _createItxClient: 'function',
  _createPrismaPromise: 'function',
};

const ADAPTER_MEMBERS = { client: 'object', onError: 'function', getConnectionInfo: 'function' };

/** The object behind a client and all its extensions. Throws if `prisma` is no client that can join. */
export function originalClientOf(prisma: unknown): Client {
  if (typeof memberAt(prisma, '$connect') !== 'function' || !memberAt(prisma, '$transaction'))
    throw invalid(`first argument of ${CALLER}`, prisma, 'a PrismaClient');
  requireMembers(prisma, { _originalClient: 'object' });
  const client = (prisma as Client)._originalClient;
  requireMembers(client, CLIENT_MEMBERS);
  return client;
}

/** A driver adapter exists only once the client connects, so this check cannot be part of the joining call. */
export function checkDriverAdapter(adapter: DriverAdapter): void {
  requireMembers(adapter, ADAPTER_MEMBERS);
}

function requireMembers(object: unknown, types: Record<string, string>): void {
  for (const [path, type] of Object.entries(types)) {
    if (typeof memberAt(object, path) === type) continue;
    throw cannotJoin(
      CALLER,
      `This version of Prisma has no ${path}. Use a version in the peer range of rxjs-transactional.`,
    );
  }
}

function memberAt(object: unknown, path: string): unknown {
  return path.split('.').reduce((holder, key) => (holder as Record<string, unknown> | null)?.[key], object);
}
