import {
  classification,
  type DatabaseErrorKind,
  type ErrorClassification,
  type Fields,
  fieldsOf,
  textOf,
} from './classification';

/** By code, as in the server's error_codes.yml. What `retry` repeats goes by an error's label, and not by its code. */
const MONGODB_ERRORS = new Map<unknown, DatabaseErrorKind>([
  [6, 'connection-lost'], // HostUnreachable
  [7, 'connection-lost'], // HostNotFound
  [24, 'lock-timeout'], // LockTimeout
  [89, 'connection-lost'], // NetworkTimeout
  [91, 'connection-lost'], // ShutdownInProgress
  [112, 'serialization-failure'], // WriteConflict
  [121, 'check-violation'], // DocumentValidationFailure
  [9001, 'connection-lost'], // SocketException
  [10058, 'read-only'], // LegacyNotPrimary
  [10107, 'read-only'], // NotWritablePrimary
  [11000, 'unique-violation'], // DuplicateKey
  [11600, 'connection-lost'], // InterruptedAtShutdown
]);

const UNREACHABLE = /Network|ServerSelection|PoolCleared/;

/** The key's values come after the names, so the first match is the server's own. */
const DUPLICATE =
  /E11000 duplicate key error collection: [^.]+\.(?<table>.+?) index: (?<constraint>.+?) (?:collation|dup key):/;

/** Mongoose replaces the driver's error for a server that it cannot find. */
export function isMongodbError({ hasErrorLabel, name }: Fields): boolean {
  return typeof hasErrorLabel === 'function' || name === 'MongooseServerSelectionError';
}

export function classifyMongodb(error: Fields): ErrorClassification | undefined {
  // insertMany() and bulkWrite() keep the error that they wrap in `errorResponse`.
  if ([error, fieldsOf(error.errorResponse)].some(({ name }) => UNREACHABLE.test(textOf(name))))
    return classification('connection-lost');
  const kind = MONGODB_ERRORS.get(error.code);
  if (kind !== 'unique-violation') return kind && classification(kind);
  return classification(kind, DUPLICATE.exec(textOf(error.message))?.groups);
}
