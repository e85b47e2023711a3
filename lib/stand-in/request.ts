import { lastValueFrom, type Observable } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../adapter/adapter';
import { type Context, runIn } from '../context/context';
import type { Loan } from '../statement/lend';
import type { Grammar } from './intent';

/** An adapter's connection that can lend the driver's own. */
export interface Lender<Native> extends AdapterConnection {
  lend(objection: () => undefined): Loan<Native>;
}

/** The adapter behind a stand-in. */
export interface Backend<Native> {
  readonly adapter: TransactionAdapter<Lender<Native>>;
  readonly grammar: Grammar;
  /** The driver's events that a pinned connection passes on. */
  readonly events: readonly string[];
}

export type Command = 'BEGIN' | 'SET' | 'COMMIT' | 'ROLLBACK';

/** One call of a driver's query method, and each way in which it can be answered. */
export interface Request<Native, Result> {
  readonly sql: string;
  /** The statement as the adapter runs it. */
  readonly statement: Observable<Result>;
  /** Gives the statement to the driver as it is. */
  sendOn(native: Native, isCommit: boolean): Promise<Result>;
  /** The server's answer to a command that is never sent. */
  replyTo(command: Command): Result;
}

export function runStatement<Result>(statement: Observable<Result>, context: Context): Promise<Result> {
  return runIn(context, () => lastValueFrom(statement));
}

/** Calls back in the caller's context, and outside the promise, so that a throw is uncaught as under the driver. */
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
