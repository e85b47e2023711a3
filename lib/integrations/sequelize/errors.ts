/** Gives each error the class that Sequelize's users, or the library's, look for. */
import { isCallerRolledBack } from '../../adapters/stand-in/request';
import { TransactionError } from '../../core/errors';
import type { Instance } from './internals';

/** Sequelize's classes for a connection that could not be opened, by the error's code. */
const CONNECTION_ERRORS: Readonly<Record<string, `${string}Error`>> = {
  ECONNREFUSED: 'ConnectionRefusedError',
  ENOTFOUND: 'HostNotFoundError',
  EHOSTUNREACH: 'HostNotReachableError',
  ER_ACCESS_DENIED_ERROR: 'AccessDeniedError',
  ER_BAD_DB_ERROR: 'ConnectionError',
  '28000': 'ConnectionError',
  '28P01': 'ConnectionError',
};

/**
 * Sequelize writes a statement and its parameters on whatever error its driver gives, and wraps that in a
 * `DatabaseError`. An error that must stay as it is travels through Sequelize as the cause of this one.
 */
class Envelope extends Error {
  constructor(cause: unknown) {
    super(cause instanceof Error ? cause.message : 'The statement was stopped.', { cause });
  }
}

/** What to give Sequelize for a statement's error. Call it in the statement's context. */
export function sealError(sequelize: Instance, error: unknown): unknown {
  if (!(error instanceof Error) || error instanceof TransactionError) return new Envelope(error);
  const name = CONNECTION_ERRORS[String(Reflect.get(error, 'code'))];
  const ConnectionError = name && sequelize.Sequelize[name];
  if (ConnectionError) return new Envelope(new ConnectionError(error));
  // The error that stopped a transaction belongs to other code.
  return !isFromServer(error) && isCallerRolledBack() ? new Envelope(error) : error;
}

/** Throws what the caller should get for an error of `sequelize.query()`. */
export function unsealError(error: unknown): never {
  const original = (error as { original?: unknown } | null | undefined)?.original;
  throw original instanceof Envelope ? original.cause : error;
}

/** A COMMIT that the server refuses has the classes of any other statement. */
export function commitError(sequelize: Instance, error: unknown): unknown {
  return isFromServer(error) ? new sequelize.dialect.Query({}, sequelize, {}).formatError(error) : error;
}

function isFromServer(error: unknown): boolean {
  return error instanceof Error && ('severity' in error || 'sqlState' in error);
}
