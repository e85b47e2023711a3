import { lastValueFrom, type Observable } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';
import { joiningAdapter } from '../../core/connection/router';
import { type Context, currentContext, runIn } from '../../core/context/context';
import { TransactionClosedError } from '../../core/errors';
import type { Grammar, Intent } from '../sql/intent';
import type { SqlFamily } from '../sql/sql-connection';
import { lend, type Loan } from '../../core/statement/lend';
import type { IdleLimit } from '../../core/statement/stream-watch';
import { innermostScope } from '../../core/transaction/bindings';

/** An adapter's connection that can lend the driver's own. */
export interface LendingConnection<Native> extends AdapterConnection {
  lend(whyRefused: () => Error | undefined, idleLimit: IdleLimit): Loan<Native>;
}

/** Queues an operation in a savepoint, behind its statements so far. If it fails, the savepoint is rolled back. */
export type Enqueue<Connection> = (operation: (connection: Connection) => Promise<unknown>) => void;

/** What makes a savepoint behave as the transaction that an ORM takes it for. */
export interface SavepointRules {
  /**
   * Called before each statement. Throws if the statement cannot have the effect that it would have in a real
   * transaction.
   */
  admit(sql: string, intent: Intent): void;
  beforeCommit(): void;
}

/** Where a pool connects to. For a Unix socket, `host` is its path. */
export interface DatabaseAddress {
  readonly host: string;
  readonly port: number;
  readonly database: string | undefined;
  readonly user: string | undefined;
}

/** An adapter, and what the shared code of the stand-ins must know about its driver and server. */
export interface AdapterProfile<Native> {
  readonly adapter: TransactionAdapter<LendingConnection<Native>>;
  readonly family: SqlFamily;
  readonly address: () => DatabaseAddress;
  readonly grammar: Grammar;
  /** The driver's events that a pinned connection passes on. */
  readonly events: readonly string[];
  readonly savepointRules: (enqueue: Enqueue<never>, isReadOnly: boolean) => SavepointRules;
}

export type ControlCommand = 'BEGIN' | 'SET' | 'COMMIT' | 'ROLLBACK';

/** One call of a driver's query method, and each way in which it can be answered. */
export interface StandInRequest<Native, Result> {
  readonly sql: string;
  readonly values: unknown;
  /**
   * The request calls no callback and emits no event by itself, so the stand-in can send it a second time.
   */
  readonly isRepeatable?: boolean;
  /** Runs the statement through the adapter. `idleLimit` applies if it is a stream. */
  run(context: Context, idleLimit: IdleLimit): Promise<Result>;
  /** Gives the statement to the driver as it is. */
  sendOn(native: Native, isCommit: boolean): Promise<Result>;
  /** Makes up the server's reply to a command that the stand-in emulates and never sends. */
  replyTo(command: ControlCommand): Result;
}

/** Runs a statement that needs the driver's own connection, as a stream does. */
export function runOnNative<Connection extends LendingConnection<Native>, Native, Result>(
  adapter: TransactionAdapter<Connection>,
  context: Context,
  idleLimit: IdleLimit,
  work: (native: Native, connection: Connection) => Promise<Result>,
): Promise<Result> {
  const lending = lend(
    joiningAdapter(adapter, context),
    (connection, whyRefused, own) => {
      const loan = connection.lend(whyRefused, () => Math.min(own(), idleLimit()));
      return { ...loan, native: () => work(loan.native, connection) };
    },
    (start) => start(),
  );
  return runIn(context, () => lastValueFrom(lending as Observable<Result>));
}

/** Makes a throw into a rejection, as an `async` function would, without the promises that one costs. */
export function rejectIfThrown<Result>(send: () => Promise<Result>): Promise<Result> {
  try {
    return send();
  } catch (error) {
    // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- passed on as it is
    return Promise.reject(error);
  }
}

/**
 * Calls back in the caller's context. It does so outside the promise, so that a callback's throw is uncaught,
 * as with the plain driver.
 */
export function callBack<T>(
  outcome: Promise<T>,
  onValue: (value: T) => void,
  onError: (error: unknown) => void,
): void {
  outcome.then(
    (value) => process.nextTick(onValue, value),
    (error: unknown) => process.nextTick(onError, error),
  );
}

/** Whether the caller's transaction has rolled back, so that a statement's error may be the reason for that. */
export function isCallerRolledBack(): boolean {
  return innermostScope(currentContext())?.effectiveScope.isRolledBack === true;
}

/**
 * An error that nobody listens for is thrown, as with the plain driver. But an error that comes from a
 * timeout or from a client that left must not be thrown, so this sends it to `onError`. Returns whether it
 * did.
 */
export function reportIfRolledBack(error: unknown): boolean {
  const scope = innermostScope(currentContext());
  if (!scope || !(isCallerRolledBack() || error instanceof TransactionClosedError)) return false;
  scope.supervisor.report(error, 'a statement with no callback', scope.name);
  return true;
}
