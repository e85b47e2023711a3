import type { MongoError, MongoServerError } from 'mongodb';

export const TRANSIENT = 'TransientTransactionError';

/** By shape, since Mongoose may bring a copy of the driver of its own. */
export function isDriverError(error: unknown): error is MongoError {
  return typeof (error as Partial<MongoError> | null | undefined)?.hasErrorLabel === 'function';
}

/** Whether the server itself answered with `error`. */
export function isServerError(error: unknown): error is MongoServerError {
  return isDriverError(error) && ['MongoServerError', 'MongoWriteConcernError'].includes(error.name);
}

export function hasLabel(error: unknown, label: string): boolean {
  return isDriverError(error) && error.hasErrorLabel(label);
}
