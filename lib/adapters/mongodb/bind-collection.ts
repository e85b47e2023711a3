import type { AbstractCursor, Collection, Document } from 'mongodb';
import { identity, mergeAll, type Observable } from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { batchSizeOf } from '../cursors/batch-size';
import { batchedRead } from '../cursors/batched-read';
import { invalid } from '../../core/options/checks';
import { statement } from '../../core/statement/statement';
import type { MongoCollection } from './mongo-collection';
import type { OperationBinding, MongoConnection } from './mongo-connection';
import { MongoCursor } from './mongo-cursor';

interface Method {
  /** How many arguments come before its options. */
  readonly arity: number;
  readonly writes: boolean | ((first: unknown) => boolean);
  readonly isCursor?: true;
  /** The driver writes `_id` into what it inserts, which would make a second subscription a duplicate. */
  readonly copy?: (first: unknown) => unknown;
}

const METHODS: Record<Exclude<keyof MongoCollection, 'readBatches'>, Method> = {
  insertOne: { arity: 1, writes: true, copy: copyDocument },
  insertMany: { arity: 1, writes: true, copy: (documents) => copyEach(documents, copyDocument) },
  bulkWrite: { arity: 1, writes: true, copy: (operations) => copyEach(operations, copyOperation) },
  updateOne: { arity: 2, writes: true },
  updateMany: { arity: 2, writes: true },
  replaceOne: { arity: 2, writes: true },
  deleteOne: { arity: 1, writes: true },
  deleteMany: { arity: 1, writes: true },
  findOneAndUpdate: { arity: 2, writes: true },
  findOneAndReplace: { arity: 2, writes: true },
  findOneAndDelete: { arity: 1, writes: true },
  findOne: { arity: 1, writes: false },
  find: { arity: 1, writes: false, isCursor: true },
  aggregate: {
    arity: 1,
    writes: hasWriteStage,
    isCursor: true,
    copy: (stages) => copyEach(stages, identity),
  },
  countDocuments: { arity: 1, writes: false },
  distinct: { arity: 2, writes: false },
};

const CONCERNS = ['readConcern', 'writeConcern', 'readPreference'];

type MethodName = keyof typeof METHODS;

/** The driver's collection as the adapter's options shape it, and as a transaction must see it. */
export type DriverCollections = Record<'outside' | 'inside', Collection>;

export function bindCollection<T extends Document>(
  adapter: TransactionAdapter<MongoConnection>,
  collections: DriverCollections,
): MongoCollection<T> {
  const collection: Record<string, unknown> = {};
  for (const name of Object.keys(METHODS) as MethodName[]) {
    collection[name] = (...args: unknown[]): Observable<unknown> => {
      const call = checkCall(collections, name, args);
      if (!METHODS[name].isCursor)
        return statement(adapter, (connection) => connection.run(call(connection)));
      return statement(adapter, (connection) => {
        const start = call(connection);
        return connection.run((binding) => (start(binding) as AbstractCursor<unknown>).toArray());
      }).pipe(mergeAll());
    };
  }

  collection.readBatches = (query: unknown, handler: (rows: unknown[]) => unknown, options?: unknown) => {
    if (typeof query !== 'object' || !query)
      throw invalid('query of readBatches()', query, 'a filter or a pipeline');
    const given = checkOwnOptions(options, 'readBatches');
    const batchSize = batchSizeOf(given);
    const call = checkCall(collections, Array.isArray(query) ? 'aggregate' : 'find', [
      query,
      { ...given, batchSize },
    ]);
    const createCursor = (): MongoCursor<unknown> =>
      new MongoCursor(
        (connection) => call(connection) as (binding: OperationBinding) => AbstractCursor<unknown>,
      );
    return batchedRead(adapter, { batchSize, needsTransaction: false, createCursor }, handler);
  };
  return collection as unknown as MongoCollection<T>;
}

/**
 * Works in three stages: it checks the arguments now, checks the transaction when the statement's turn comes, and then
 * returns the call to make.
 */
function checkCall(
  collections: DriverCollections,
  name: MethodName,
  args: readonly unknown[],
): (connection: MongoConnection) => (binding: OperationBinding) => unknown {
  const { arity, writes, copy = identity } = METHODS[name];
  const options = checkOwnOptions(args[arity], name);
  const [first, ...rest] = Array.from({ length: arity }, (_, index) => args[index]);
  return (connection) => {
    if (typeof writes === 'function' ? writes(first) : writes) connection.refuseIfReadOnly(name);
    const native = connection.isInTransaction ? collections.inside : collections.outside;
    const own = connection.isInTransaction ? withoutConcerns(options) : options;
    return (binding) =>
      (native[name] as (...args: unknown[]) => unknown)(copy(first), ...rest, { ...own, ...binding });
  };
}

function checkOwnOptions(options: unknown, method: string): Document {
  if (options === undefined) return {};
  if (!isObject(options)) throw invalid(`options of ${method}()`, options, 'an object');
  const taken = ['session', 'signal'].find((key) => options[key] !== undefined);
  if (!taken) return { ...options };
  throw new TypeError(
    `${method}() takes no "${taken}" option: it gets both its session and its signal from the subscriber's ` +
      'scope. Leave the option out.',
  );
}

/**
 * In a transaction, only its own concerns apply. The driver drops an operation's concerns for some methods, and the
 * server refuses the rest.
 */
function withoutConcerns(options: Document): Document {
  return Object.fromEntries(Object.entries(options).filter(([key]) => !CONCERNS.includes(key)));
}

function hasWriteStage(pipeline: unknown): boolean {
  return (
    Array.isArray(pipeline) &&
    pipeline.some((stage) => isObject(stage) && ('$out' in stage || '$merge' in stage))
  );
}

function isObject(value: unknown): value is Document {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** An instance of a class is left alone: it may serialise itself, or hold what a copy would lack. */
function copyDocument(document: unknown): unknown {
  return isObject(document) && Object.getPrototypeOf(document) === Object.prototype
    ? { ...document }
    : document;
}

function copyOperation(operation: unknown): unknown {
  const insert: unknown = isObject(operation) ? operation.insertOne : undefined;
  if (!isObject(insert)) return operation;
  return { insertOne: insert.document ? { document: copyDocument(insert.document) } : copyDocument(insert) };
}

function copyEach(items: unknown, copy: (item: unknown) => unknown): unknown {
  return Array.isArray(items) ? items.map(copy) : items;
}
