/** What every adapter says when users' code misuses a connection. */
import { markAs } from '../classification/classification';
import {
  CannotCreateTransactionError,
  type Failure,
  IllegalTransactionStateError,
  TransactionClosedError,
} from '../errors';

/**
 * The failure of a released connection. It is made once, since a stack trace would cost more than the rest of
 * a release.
 */
export const RELEASED: Failure = { error: new Error('The connection has been released.') };

export function loanIsOver(transactionName: string | undefined, cause?: unknown): Error {
  return new TransactionClosedError(
    'A connection from use() was used after its callback or its transaction had ended, and nothing was sent. ' +
      'Finish with it before the callback resolves.',
    { transactionName, cause },
  );
}

/**
 * Methods that throw, to replace those of a lent connection that would take it from its transaction or its
 * pool.
 */
export function refusals(
  methods: readonly string[],
  transactionName: string | undefined,
): Record<PropertyKey, unknown> {
  const refused: Record<PropertyKey, unknown> = { __proto__: null };
  const refuse = (method: string) => (): never => {
    throw new IllegalTransactionStateError(
      `${method}() must not be called on a connection from use(). The connection is released when the callback is ` +
        'done, and its transaction ends with its scope.',
      { transactionName },
    );
  };
  for (const method of methods) refused[method] = refuse(method);
  return refused;
}

export function transactionLeftOpen(): Error {
  return new IllegalTransactionStateError(
    'A statement began a transaction and left it open, so it was rolled back. The next statement would ' +
      'get another connection: use transactional() to begin one, and leave autocommit on.',
  );
}

/** For a version of a driver that lacks a private member which the adapter cannot do without. */
export function unsupportedDriver(driver: string, member: string): Error {
  return new TypeError(
    `This version of ${driver} has no ${member}, which the adapter needs, so nothing was sent. Update ` +
      `rxjs-transactional, or go back to a version of ${driver} that it has been tested with.`,
  );
}

export function noReply(limit: number): Error {
  return markAs(
    'connection-lost',
    new CannotCreateTransactionError(
      `The database did not answer within ${limit} ms to a command that the adapter sent, such as BEGIN, so the ` +
        'connection was closed. Check the server and the network, or raise acquireTimeout.',
    ),
  );
}
