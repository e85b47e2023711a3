import type * as mongodb from 'mongodb';
import type { Document, Filter, OptionalUnlessRequiredId, UpdateFilter, WithId, WithoutId } from 'mongodb';
import type { Observable } from 'rxjs';

/** The driver's options, less those that the transaction decides. */
type Own<Options> = Omit<Options, 'session' | 'signal'>;
type Update<T> = UpdateFilter<T> | Document[];
type WithMetadata = { includeResultMetadata: true };
type WithoutMetadata = { includeResultMetadata?: false };

/**
 * The driver's methods as cold Observables. Each runs in the subscriber's transaction if it has one,
 * and emits what the driver's Promise would resolve with. Later releases may add methods, so do not implement it.
 */
export interface MongoCollection<T extends Document = Document> {
  /** The driver adds `_id` to a copy of `document`, so each subscription inserts afresh. */
  insertOne(
    document: OptionalUnlessRequiredId<T>,
    options?: Own<mongodb.InsertOneOptions>,
  ): Observable<mongodb.InsertOneResult<T>>;
  insertMany(
    documents: readonly OptionalUnlessRequiredId<T>[],
    options?: Own<mongodb.BulkWriteOptions>,
  ): Observable<mongodb.InsertManyResult<T>>;
  bulkWrite(
    operations: readonly mongodb.AnyBulkWriteOperation<T>[],
    options?: Own<mongodb.BulkWriteOptions>,
  ): Observable<mongodb.BulkWriteResult>;

  updateOne(
    filter: Filter<T>,
    update: Update<T>,
    options?: Own<mongodb.UpdateOptions> & { sort?: mongodb.Sort },
  ): Observable<mongodb.UpdateResult<T>>;
  updateMany(
    filter: Filter<T>,
    update: Update<T>,
    options?: Own<mongodb.UpdateOptions>,
  ): Observable<mongodb.UpdateResult<T>>;
  replaceOne(
    filter: Filter<T>,
    replacement: WithoutId<T>,
    options?: Own<mongodb.ReplaceOptions>,
  ): Observable<mongodb.UpdateResult<T>>;
  deleteOne(filter?: Filter<T>, options?: Own<mongodb.DeleteOptions>): Observable<mongodb.DeleteResult>;
  deleteMany(filter?: Filter<T>, options?: Own<mongodb.DeleteOptions>): Observable<mongodb.DeleteResult>;

  findOneAndUpdate(
    filter: Filter<T>,
    update: Update<T>,
    options: Own<mongodb.FindOneAndUpdateOptions> & WithMetadata,
  ): Observable<mongodb.ModifyResult<T>>;
  findOneAndUpdate(
    filter: Filter<T>,
    update: Update<T>,
    options?: Own<mongodb.FindOneAndUpdateOptions> & WithoutMetadata,
  ): Observable<WithId<T> | null>;
  findOneAndReplace(
    filter: Filter<T>,
    replacement: WithoutId<T>,
    options: Own<mongodb.FindOneAndReplaceOptions> & WithMetadata,
  ): Observable<mongodb.ModifyResult<T>>;
  findOneAndReplace(
    filter: Filter<T>,
    replacement: WithoutId<T>,
    options?: Own<mongodb.FindOneAndReplaceOptions> & WithoutMetadata,
  ): Observable<WithId<T> | null>;
  findOneAndDelete(
    filter: Filter<T>,
    options: Own<mongodb.FindOneAndDeleteOptions> & WithMetadata,
  ): Observable<mongodb.ModifyResult<T>>;
  findOneAndDelete(
    filter: Filter<T>,
    options?: Own<mongodb.FindOneAndDeleteOptions> & WithoutMetadata,
  ): Observable<WithId<T> | null>;

  findOne<Row = WithId<T>>(filter?: Filter<T>, options?: Own<mongodb.FindOptions>): Observable<Row | null>;
  /** Reads the whole result as one statement, then emits each document. */
  find<Row = WithId<T>>(filter?: Filter<T>, options?: Own<mongodb.FindOptions>): Observable<Row>;
  /** Reads the whole result as one statement, then emits each document. */
  aggregate<Row = Document>(
    pipeline: readonly Document[],
    options?: Own<mongodb.AggregateOptions>,
  ): Observable<Row>;
  countDocuments(filter?: Filter<T>, options?: Own<mongodb.CountDocumentsOptions>): Observable<number>;
  distinct<Key extends keyof WithId<T>>(
    key: Key,
    filter?: Filter<T>,
    options?: Own<mongodb.DistinctOptions>,
  ): Observable<mongodb.Flatten<WithId<T>[Key]>[]>;
  distinct(key: string, filter?: Filter<T>, options?: Own<mongodb.DistinctOptions>): Observable<unknown[]>;

  /**
   * Reads what a pipeline gives or a filter matches, in constant memory. The next batch is fetched when the
   * Promise or Observable that `handler` returned has finished. Emits the number of documents read.
   */
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- the caller states the row type, as with aggregate()
  readBatches<Row = Document>(
    pipeline: readonly Document[],
    handler: (documents: Row[]) => unknown,
    options?: Own<mongodb.AggregateOptions>,
  ): Observable<number>;
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- likewise
  readBatches<Row = WithId<T>>(
    filter: Filter<T>,
    handler: (documents: Row[]) => unknown,
    options?: Own<mongodb.FindOptions>,
  ): Observable<number>;
}
